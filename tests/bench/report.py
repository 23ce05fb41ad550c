"""The results, as Markdown."""

import platform
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .rig import Cores, Effort
from .rounds import CONNECTIONS, Result, Turn

FEWEST_ROUNDS = 5


@dataclass(frozen=True)
class Column:
    title: str
    style: str
    read: Callable[[Turn], float]


PER_SECOND = Column("requests/s", ",.0f", lambda turn: turn.per_second)
PER_CPU_SECOND = Column("per CPU-second", ",.0f", lambda turn: turn.per_cpu_second)
# Well under 100% means that the load or the disk, not the server's core, set the pace.
BUSY = Column("CPU busy", ".0%", lambda turn: turn.cpu_seconds / turn.load.seconds)
P50 = Column("p50 ms", ".2f", lambda turn: turn.load.p50_ms)
P99 = Column("p99 ms", ".2f", lambda turn: turn.load.p99_ms)
MEMORY = Column("MiB loaded", ".1f", lambda turn: turn.resident_mib)
COLUMNS = [PER_SECOND, PER_CPU_SECOND, BUSY, P50, P99, MEMORY]


@dataclass(frozen=True)
class Finding:
    """A figure for each round, and the bound that their median should keep."""

    what: str
    values: Sequence[float]
    at_least: float | None = None
    at_most: float | None = None
    style: str = ".2f"

    def cells(self) -> list[str]:
        middle = median(self.values)
        spread = f"{min(self.values):{self.style}} to {max(self.values):{self.style}}" if len(self.values) > 1 else ""
        target = ["", ""]
        if self.at_least is not None:
            target = [f"≥ {self.at_least:,g}", "met" if middle >= self.at_least else "MISSED"]
        if self.at_most is not None:
            target = [f"≤ {self.at_most:,g}", "met" if middle <= self.at_most else "MISSED"]
        return [self.what, format(middle, self.style), spread, *target]


def ratio(
    a: Result, b: Result, column: Column = PER_CPU_SECOND, at_least: float | None = None, at_most: float | None = None
) -> Finding:
    values = [column.read(x) / column.read(y) for x, y in zip(a.turns, b.turns, strict=True)]
    return Finding(f"{a.name} ÷ {b.name}, {column.title.removesuffix(' ms')}", values, at_least, at_most)


def best(*results: Result) -> Result:
    return max(results, key=lambda result: median(map(PER_CPU_SECOND.read, result.turns)))


def conditions(cores: Cores, effort: Effort) -> str:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    lines = [
        f"{model[1] if model else platform.machine()}; server on core {cores.server}, load on core {cores.load}.",
        f"Loopback, {CONNECTIONS} connections; medians of {effort.rounds} interleaved rounds of {effort.seconds} s.",
    ]
    if effort.rounds < FEWEST_ROUNDS:
        lines.append(f"With fewer than {FEWEST_ROUNDS} rounds these figures are only a trial.")
    if effort.scale != 1:
        lines.append(f"Every size is scaled by {effort.scale:g}, so these figures are only a trial.")
    return "\n".join(lines)


def figures(*results: Result) -> str:
    rows = [["", *(column.title for column in COLUMNS), "MiB idle"]]
    for result in results:
        medians = (format(median(map(column.read, result.turns)), column.style) for column in COLUMNS)
        rows.append([result.name, *medians, f"{result.contender.idle_mib:.1f}"])
    return table(rows)


def findings(*found: Finding) -> str:
    return table([["", "median", "range", "target", "result"], *(finding.cells() for finding in found)])


def table(rows: list[list[str]]) -> str:
    first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
    cells = [[name.ljust(first), *map(str.rjust, values, rest)] for name, *values in rows]
    cells.insert(1, ["-" * first, *(":".rjust(width, "-") for width in rest)])
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)

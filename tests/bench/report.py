"""The results, as Markdown."""

import platform
import re
from collections.abc import Callable
from pathlib import Path
from statistics import median

from .rig import Cores
from .rounds import CONNECTIONS, Result, Turn

FEWEST_ROUNDS = 5

COLUMNS: list[tuple[str, str, Callable[[Turn], float]]] = [
    ("requests/s", ",.0f", lambda turn: turn.per_second),
    ("per CPU-second", ",.0f", lambda turn: turn.per_cpu_second),
    # Well under 100% means that the load, not the server, set the pace.
    ("CPU busy", ".0%", lambda turn: turn.cpu_seconds / turn.load.seconds),
    ("p50 ms", ".2f", lambda turn: turn.load.p50_ms),
    ("p99 ms", ".2f", lambda turn: turn.load.p99_ms),
    ("MiB loaded", ".1f", lambda turn: turn.resident_mib),
]


def conditions(cores: Cores, rounds: int, seconds: int) -> str:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    lines = [
        f"{model[1] if model else platform.machine()}; server on core {cores.server}, load on core {cores.load}.",
        f"Loopback, {CONNECTIONS} connections; medians of {rounds} interleaved rounds of {seconds} s.",
    ]
    if rounds < FEWEST_ROUNDS:
        lines.append(f"With fewer than {FEWEST_ROUNDS} rounds these figures are only a trial.")
    return "\n".join(lines)


def comparison(results: list[Result]) -> str:
    """The first result is ours."""
    ours, *peers = results
    rows = [["server", *(title for title, _, _ in COLUMNS), "MiB idle"]]
    for result in results:
        medians = (format(median(map(read, result.turns)), style) for _, style, read in COLUMNS)
        rows.append([result.contender.name, *medians, f"{result.contender.idle_mib:.1f}"])
    return "\n".join([*_table(rows), "", *(_ratio(ours, peer) for peer in peers)])


def _ratio(ours: Result, peer: Result) -> str:
    ratios = [a.per_cpu_second / b.per_cpu_second for a, b in zip(ours.turns, peer.turns, strict=True)]
    return (
        f"{ours.contender.name} serves {median(ratios):.2f} times the requests per CPU-second of "
        f"{peer.contender.name} (rounds: {min(ratios):.2f} to {max(ratios):.2f})."
    )


def _table(rows: list[list[str]]) -> list[str]:
    first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
    cells = [[name.ljust(first), *map(str.rjust, figures, rest)] for name, *figures in rows]
    cells.insert(1, ["-" * first, *(":".rjust(width, "-") for width in rest)])
    return [f"| {' | '.join(row)} |" for row in cells]

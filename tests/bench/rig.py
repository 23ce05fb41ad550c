"""The cores, the scratch directory and the processes of one scenario."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Command = Sequence[str | Path]

START_SECONDS = 60


class BenchError(Exception):
    """The measurement cannot be made, or cannot be trusted."""


def progress(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


def pinned(core: int, command: Command) -> Command:
    return ["taskset", "--cpu-list", str(core), *command]


@dataclass(frozen=True)
class Cores:
    server: int
    load: int

    @staticmethod
    def choose() -> "Cores":
        server, *others = sorted(os.sched_getaffinity(0))
        if not others:
            raise BenchError("two cores are needed: one for the server, one for the load")
        # Two threads of one physical core slow each other down.
        apart = [core for core in others if _siblings(core) != _siblings(server)]
        return Cores(server, (apart or others)[0])


def _siblings(core: int) -> str:
    path = Path(f"/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list")
    return path.read_text() if path.exists() else ""


@dataclass(frozen=True)
class Process:
    name: str
    child: subprocess.Popen[bytes]
    log: Path

    def wait_for(self, what: str, probe: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + START_SECONDS
        while not (found := probe()):
            if self.child.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{self.name} did not {what}. Its log ends:\n{self.log.read_text()[-2000:]}")
            time.sleep(0.02)
        return found

    def cpu_seconds(self) -> float:
        """User and system time, of all threads."""
        fields = Path(f"/proc/{self.child.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_mib(self) -> float:
        pages = int(Path(f"/proc/{self.child.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(timeout=10)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()


class Rig(ExitStack):
    """Leaving it stops its processes, newest first, and removes its files."""

    def __init__(self, bin_dir: Path, cores: Cores) -> None:
        super().__init__()
        self.bin_dir = bin_dir
        self.cores = cores
        self._scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="countersign-bench-"))

    def directory(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._scratch))

    def start(self, name: str, core: int, command: Command) -> Process:
        log = self.directory(name) / "log"
        # The figures are for default settings, whatever the caller's shell has set.
        env = {key: value for key, value in os.environ.items() if not key.startswith("COUNTERSIGN_")}
        with log.open("wb") as out:
            child = subprocess.Popen(pinned(core, command), stdin=subprocess.DEVNULL, stdout=out, stderr=out, env=env)
        process = Process(name, child, log)
        self.callback(process.stop)
        return process

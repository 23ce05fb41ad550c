"""The cores, the scratch directory and the processes of one scenario."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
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


def environment() -> dict[str, str]:
    """The figures are for default settings, whatever the caller's shell has set."""
    return {key: value for key, value in os.environ.items() if not key.startswith(("COUNTERSIGN_", "RUST_", "OTEL_"))}


def free_address() -> str:
    """For a server that does not say which port it got."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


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

    def wait_for(self, what: str, probe: Callable[[], T | None], every: float = 0.01) -> T:
        deadline = time.monotonic() + START_SECONDS
        while not (found := probe()):
            if self.child.poll() is not None or time.monotonic() > deadline:
                raise self.failure(what)
            time.sleep(every)
        return found

    def says(self, pattern: str) -> re.Match[str]:
        return self.wait_for(f"log `{pattern}`", lambda: re.search(pattern, self.log.read_text()))

    def output(self, timeout: float) -> str:
        """Waits for it to succeed."""
        if self.child.wait(timeout) != 0:
            raise self.failure("succeed")
        return self.log.read_text()

    def failure(self, what: str) -> BenchError:
        return BenchError(f"{self.name} did not {what}. Its log ends:\n{self.log.read_text()[-2000:]}")

    def cpu_seconds(self) -> float:
        """User and system time, of all threads."""
        # What clock_getcpuclockid(3) returns. /proc counts only hundredths of a second.
        return time.clock_gettime(~self.child.pid << 3 | 2)

    def resident_mib(self) -> float:
        return self._mib("VmRSS")

    def peak_mib(self) -> float:
        return self._mib("VmHWM")

    def _mib(self, field: str) -> float:
        found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{self.child.pid}/status").read_text())
        if not found:
            raise self.failure("keep running")
        return int(found[1]) / 1024

    def move_to(self, *cores: int) -> None:
        for thread in Path(f"/proc/{self.child.pid}/task").iterdir():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    @contextmanager
    def on(self, *cores: int) -> Iterator[None]:
        before = os.sched_getaffinity(self.child.pid)
        self.move_to(*cores)
        yield
        self.move_to(*before)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self.child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.child.send_signal(signal.SIGCONT)

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(timeout=10)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()


@dataclass(frozen=True)
class Effort:
    rounds: int
    seconds: int
    # Multiplies every size. Anything but 1 is only a trial.
    scale: float


class Rig(ExitStack):
    """Leaving it stops its processes, newest first, and removes its files."""

    def __init__(self, bin_dir: Path, cores: Cores, effort: Effort) -> None:
        super().__init__()
        self.bin_dir = bin_dir
        self.cores = cores
        self.effort = effort
        self._scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="countersign-bench-"))
        kind = subprocess.check_output(["stat", "--file-system", "--format=%T", self._scratch], text=True).strip()
        if kind in ("tmpfs", "ramfs"):
            raise BenchError(f"a store in {self._scratch} would not be durable; set TMPDIR to a directory on a disk")

    def scaled(self, size: int) -> int:
        # Forging a token takes two.
        return max(2, round(size * self.effort.scale))

    def directory(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._scratch))

    def file(self, name: str, text: str = "") -> Path:
        path = self.directory(name) / name
        path.write_text(text)
        return path

    def start(self, name: str, core: int, command: Command) -> Process:
        log = self.file("log")
        with log.open("wb") as out:
            child = subprocess.Popen(
                pinned(core, command), stdin=subprocess.DEVNULL, stdout=out, stderr=out, env=environment()
            )
        process = Process(name, child, log)
        self.callback(process.stop)
        return process

"""Servers take turns, so that a machine's noise falls on all of them alike."""

from collections.abc import Callable
from dataclasses import dataclass, field

from .rig import BenchError, Process, Rig, progress

CONNECTIONS = 64
WARM_UP_SECONDS = 1


@dataclass(frozen=True)
class Load:
    """What the client saw."""

    requests: int
    seconds: float
    p50_ms: float
    p99_ms: float
    max_ms: float


@dataclass(frozen=True)
class Contender:
    name: str
    process: Process
    idle_mib: float
    # Loads the server for this many seconds, and raises if any reply is wrong.
    load: Callable[[int], Load]
    # Processes that do part of its work. Their CPU time and memory count too.
    others: tuple[Process, ...] = ()


@dataclass(frozen=True)
class Turn:
    load: Load
    cpu_seconds: float
    resident_mib: float

    @property
    def per_second(self) -> float:
        return self.load.requests / self.load.seconds

    @property
    def per_cpu_second(self) -> float:
        return self.load.requests / self.cpu_seconds


@dataclass(frozen=True)
class Result:
    contender: Contender
    turns: list[Turn] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.contender.name


def interleave(rig: Rig, *contenders: Contender) -> list[Result]:
    rounds, seconds = rig.effort.rounds, rig.effort.seconds
    for contender in contenders:
        contender.load(WARM_UP_SECONDS)
    results = [Result(contender) for contender in contenders]
    for number in range(1, rounds + 1):
        # The order alternates, so that a steady drift favours no one.
        for result in results if number % 2 else reversed(results):
            result.turns.append(take_turn(result.contender, seconds))
        rates = ", ".join(f"{result.name} {result.turns[-1].per_cpu_second:,.0f}" for result in results)
        progress(f"Round {number} of {rounds}, requests per CPU-second: {rates}")
    return results


def take_turn(contender: Contender, seconds: int) -> Turn:
    processes = [contender.process, *contender.others]
    before = sum(process.cpu_seconds() for process in processes)
    load = contender.load(seconds)
    spent = sum(process.cpu_seconds() for process in processes) - before
    if spent <= 0:
        raise BenchError(f"{contender.name} used no CPU time, so another process must have done its work")
    return Turn(load, spent, sum(process.resident_mib() for process in processes))

"""Replicas whose database is some way off, where each round trip and each lock shows."""

import time
from dataclasses import replace
from statistics import median

from .. import load, ours, stores
from ..report import P50, PER_SECOND, Finding, figures, findings, ratio
from ..rig import Rig
from ..rounds import Contender, Load, interleave

ROUND_TRIP_MS = 5
CALLERS = 4
REPLICAS = 4
SESSIONS = 2000
# Longer than the database lets a transaction idle.
FROZEN_SECONDS = 4


def far_database(rig: Rig) -> list[str]:
    near = stores.start_postgres(rig, on_both_cores=True)
    direct = stores.far_away(rig, near, ROUND_TRIP_MS)
    pooled = stores.far_away(rig, stores.start_pgbouncer(rig, near), ROUND_TRIP_MS)
    first = ours.start_authority(rig, rig.cores.server, "--database-url", direct)
    *others, behind_pooler = (
        ours.start_authority(rig, rig.cores.server, "--database-url", url, data=first.data)
        for url in [direct] * (REPLICAS - 1) + [pooled]
    )
    results = interleave(
        rig,
        *_calls(rig, first, ""),
        *_calls(rig, behind_pooler, ", through PgBouncer"),
        _together(rig, [first, *others]),
    )
    *alone, together = results
    trips = (
        Finding(f"{each.name}, p50 in round trips", [P50.read(turn) / ROUND_TRIP_MS for turn in each.turns], at_most=5)
        for each in alone
    )
    slowest = [_beside_a_frozen(rig, first, others[0]).max_ms for _ in range(rig.effort.rounds)]
    return [
        f"PostgreSQL is {ROUND_TRIP_MS} ms away, there and back, and each replica has {CALLERS} callers. The replicas "
        "share one core, and PostgreSQL uses both. A latency in round trips counts all other work too.",
        figures(*results),
        findings(
            *trips,
            ratio(together, alone[1], PER_SECOND, at_least=3.2),
            Finding("the slowest Issue, ms", [turn.load.max_ms for turn in alone[1].turns], style=".0f"),
            Finding("the same beside a replica that froze under load", slowest, style=".0f"),
        ),
    ]


def _calls(rig: Rig, replica: ours.Authority, suffix: str) -> list[Contender]:
    pool = rig.file("sessions")
    load.run(rig, "issue", *replica.access, f"--count={SESSIONS}", "--sessions", pool)
    return [
        load.of_authority(rig, f"Issue{suffix}", replica, "issue", at_once=CALLERS),
        load.of_authority(rig, f"Issue, naming a device{suffix}", replica, "issue", "--devices", at_once=CALLERS),
        load.of_authority(rig, f"Refresh{suffix}", replica, "refresh", "--sessions", pool, at_once=CALLERS),
    ]


def _together(rig: Rig, replicas: list[ours.Authority]) -> Contender:
    def load_all(seconds: int) -> Load:
        flags = ["--devices", f"--connections={CALLERS}", f"--seconds={seconds}"]
        callers = [load.start(rig, "issue", *replica.access, *flags) for replica in replicas]
        runs = [load.finish(each) for each in callers]
        slowest = max(runs, key=lambda run: run.p99_ms)
        return replace(slowest, requests=sum(run.requests for run in runs), p50_ms=median(run.p50_ms for run in runs))

    first, *others = (replica.process for replica in replicas)
    idle_mib = sum(replica.idle_mib for replica in replicas)
    return Contender(f"Issue, naming a device, {len(replicas)} replicas", first, idle_mib, load_all, tuple(others))


def _beside_a_frozen(rig: Rig, healthy: ours.Authority, freezing: ours.Authority) -> Load:
    """It freezes with logins and revocations under way."""
    flags = [*freezing.access, f"--connections={CALLERS}", "--seconds=60"]
    callers = [load.start(rig, "issue", "--devices", *flags), load.start(rig, "revoke", *flags)]
    time.sleep(0.5)
    with freezing.process.frozen():
        run = load.of_authority(rig, "", healthy, "issue", "--devices", at_once=CALLERS).load(FROZEN_SECONDS)
    for caller in callers:
        caller.stop()
    return run

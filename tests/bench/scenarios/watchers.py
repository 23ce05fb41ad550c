"""What sidecars cost the authority."""

import time
from dataclasses import replace

from .. import load, ours, stores
from ..report import P50, P99, Finding, figures, findings, ratio, table
from ..rig import Process, Rig
from ..rounds import Contender, Load, Result, interleave
from . import sizes

SIDECARS = 10
WATCHERS = 100
FLEET = 5000
# Slow enough that one revocation's acks are over before the next.
REVOKES_PER_SECOND = 100
STORM_PER_SECOND = 1000
ISSUES_PER_SECOND = 200


def revoke_wait(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.server)
    sidecars = [ours.start_sidecar(rig, authority).process for _ in range(SIDECARS)]
    for sidecar in sidecars:
        sidecar.move_to(rig.cores.load)
    plain, waiting = interleave(
        rig, _revoking(rig, "no wait", authority), _revoking(rig, f"{SIDECARS} sidecars", authority, "--wait")
    )
    for process in [*sidecars, authority.process]:
        process.stop()
    usual = rig.scaled(WATCHERS)
    most = usual * sizes.GROWTH
    (few, _), (many, storm) = (_watched(rig, count) for count in (usual, most))
    return [
        f"One Revoke at a time, at most {REVOKES_PER_SECOND} a second, on SQLite. The sidecars are real, and also "
        "follow the revocations that do not wait. A watcher only acks and pings. All share the load's core.",
        figures(plain, waiting, few, many, storm),
        findings(
            *(ratio(waiting, plain, by, at_most=5) for by in (P50, P99)),
            *(ratio(many, few, by, at_most=sizes.GROWTH) for by in (P50, P99)),
            _cost(many, most, at_most=25),
            _cost(storm, most, at_most=2),
        ),
    ]


def _cost(result: Result, watchers: int, at_most: float) -> Finding:
    micros = [1e6 / turn.per_cpu_second / watchers for turn in result.turns]
    return Finding(f"{result.name}: µs of CPU for each watcher and revocation", micros, at_most=at_most)


def _revoking(rig: Rig, name: str, authority: ours.Authority, *flags: str) -> Contender:
    return load.of_authority(rig, name, authority, "revoke", f"--rate={REVOKES_PER_SECOND}", *flags, at_once=1)


def _watched(rig: Rig, count: int) -> list[Result]:
    """Alone, since the watchers' pings would disturb another authority on the same core and disk."""
    authority = ours.start_authority(rig, rig.cores.server)
    watchers = load.start(rig, "watch", *authority.access, f"--count={count}")
    watchers.says("watching")
    name = f"{count:,} watchers"
    storm = load.of_authority(
        rig, f"{name}, {STORM_PER_SECOND:,} a second, no wait", authority, "revoke", f"--rate={STORM_PER_SECOND}"
    )

    def until_all_have_them(seconds: int) -> Load:
        run = storm.load(seconds)
        load.run(rig, "revoke", *authority.access, "--wait", "--count=1", "--connections=1")
        return run

    results = interleave(rig, _revoking(rig, name, authority, "--wait"), replace(storm, load=until_all_have_them))
    watchers.stop()
    authority.process.stop()
    return results


def reconnect(rig: Rig) -> list[str]:
    flags, fleet = ["--database-url", stores.start_postgres(rig)], rig.scaled(FLEET)
    replica = ours.start_authority(rig, rig.cores.server, *flags)
    other = ours.start_authority(rig, rig.cores.load, *flags, data=replica.data)
    rows = []
    for count in (fleet // sizes.GROWTH, fleet):
        watchers = load.start(rig, "watch", *replica.access, f"--count={count}", "--reconnect")
        watchers.says("watching")
        probes = [_keep_issuing(rig, each) for each in (replica, other)]
        time.sleep(rig.effort.seconds)
        rows.append([f"{count:,} watchers, at rest", "", *_latencies(probes), f"{replica.process.resident_mib():.0f}"])
        for restarts in range(1, 4):
            probes = [_keep_issuing(rig, other)]
            replica.process.stop()
            replica = ours.start_authority(
                rig, rig.cores.server, *flags, data=replica.data, grpc_address=replica.grpc_address
            )
            started = time.monotonic()
            probes.insert(0, _keep_issuing(rig, replica))
            watchers.says(f"(watching\n){{{restarts + 1}}}")
            seconds, mib = f"{time.monotonic() - started:.1f}", f"{replica.process.peak_mib():.0f}"
            rows.append([f"{count:,} watchers, restart {restarts}", seconds, *_latencies(probes), mib])
        watchers.stop()
    return [
        f"Two replicas on PostgreSQL each take {ISSUES_PER_SECOND} calls of Issue a second. The one that has all the "
        "watchers restarts. They come back with a sidecar's pauses. Latencies are p50 / p99 / slowest, in ms.",
        table([["", "seconds until all hold leases", "Issue there", "Issue at the other", "MiB"], *rows]),
    ]


def _keep_issuing(rig: Rig, authority: ours.Authority) -> Process:
    pace = ["--connections=16", f"--rate={ISSUES_PER_SECOND}", f"--seconds={load.LONGEST_SECONDS}"]
    return load.start(rig, "issue", "--devices", *authority.access, *pace)


def _latencies(probes: list[Process]) -> list[str]:
    # A probe that has only just begun has nothing to report.
    time.sleep(0.2)
    for probe in probes:
        probe.stop()
    return [f"{run.p50_ms:.1f} / {run.p99_ms:.0f} / {run.max_ms:.0f}" for run in map(load.finish, probes)]

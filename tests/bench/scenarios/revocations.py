"""The sidecar with the usual number of revocations, and with ten times as many."""

import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from .. import load, ours, wrk
from ..metrics import Metrics, expect
from ..report import Finding, figures, findings, ratio, table
from ..rig import Rig, progress
from ..rounds import Load, interleave
from ..tokens import Tokens
from . import sizes

# An entry lives for the longest access lifetime, a minute's margin and the leeway. So these entries stay live for an
# hour, until the leeway is taken away and they all expire at once.
LIVE = 'clock_leeway = "1h"\n[profiles.default]\naccess_ttl = "1s"\n'
EXPIRED = LIVE.replace('"1h"', '"0s"')
SECONDS_TO_EXPIRY = 63
PROBES_PER_SECOND = 1000


@dataclass(frozen=True)
class Store:
    """An authority's files, while it is stopped. All share one signing key."""

    data: Path
    revocations: int
    written_at: float

    def serve(self, rig: Rig, config: str = LIVE, grpc_address: str = ours.ANY_PORT) -> ours.Authority:
        return ours.start_authority(rig, rig.cores.load, config=config, data=self.data, grpc_address=grpc_address)

    def copy(self, rig: Rig) -> "Store":
        return replace(self, data=shutil.copytree(self.data, rig.directory("store") / "data"))

    def grown_to(self, rig: Rig, revocations: int) -> "Store":
        """A copy with more revocations."""
        authority = self.copy(rig).serve(rig)
        load.revocations(rig, authority, revocations - self.revocations)
        authority.process.stop()
        return Store(authority.data, revocations, time.monotonic())


def grow(rig: Rig) -> list[str]:
    first = ours.start_authority(rig, rig.cores.load, config=LIVE)
    first.process.stop()
    empty = Store(first.data, 0, time.monotonic())
    small = empty.grown_to(rig, rig.scaled(sizes.REVOCATIONS))
    large = small.grown_to(rig, small.revocations * sizes.GROWTH)

    # Its log parts from the others', so a sidecar that moves from it to them must load a snapshot.
    other = empty.grown_to(rig, 1)
    minter = other.serve(rig, ours.CONFIG)
    tokens = load.tokens(rig, minter, rig.scaled(sizes.TOKENS))
    minter.process.stop()

    snapshots = _snapshots(rig, empty, small, large)
    serving, found = _serving(rig, tokens, small, large)
    rows = [row for store in (small, large) for row in _stalls(rig, tokens, other, store)]
    return [
        f"/auth with {tokens.count:,} tokens seen before, while {load.TRICKLE} more revocations come each second.",
        serving,
        findings(*found, *snapshots),
        "A snapshot is timed from the sidecar's start until it is ready, and the authority must first build it.",
        f"One client calls Verify {PROBES_PER_SECOND:,} times a second. It shares its core with the authority, so "
        "these latencies are upper bounds.",
        table([["while", "seconds", "calls", "slowest, ms"], *rows]),
    ]


def _snapshots(rig: Rig, *stores: Store) -> list[Finding]:
    progress("Timing snapshots")
    times = list(zip(*([_snapshot(rig, store) for store in stores] for _ in range(rig.effort.rounds)), strict=True))
    growth = [(many - none) / (few - none) for none, few, many in zip(*times, strict=True)]
    return [
        *(
            Finding(f"snapshot of {store.revocations:,}, seconds", each)
            for store, each in zip(stores, times, strict=True)
        ),
        Finding("the last ÷ the one before, each less the first", growth, at_most=sizes.GROWTH),
    ]


def _snapshot(rig: Rig, store: Store) -> float:
    # A new authority has no snapshot left from the last round.
    authority, started = store.serve(rig), time.monotonic()
    sidecar = ours.start_sidecar(rig, authority)
    seconds = time.monotonic() - started
    expect("revocations", Metrics.of(sidecar).revocations, store.revocations)
    sidecar.process.stop()
    authority.process.stop()
    return seconds


def _serving(rig: Rig, tokens: Tokens, *stores: Store) -> tuple[str, list[Finding]]:
    authorities = [store.copy(rig).serve(rig) for store in stores]
    sidecars = [
        replace(ours.start_sidecar(rig, authority), name=f"{store.revocations:,} revocations")
        for store, authority in zip(stores, authorities, strict=True)
    ]
    trickles = [load.keep_revoking(rig, authority) for authority in authorities]
    few, many = interleave(rig, *(wrk.verifier(rig, sidecar, tokens) for sidecar in sidecars))
    more = [b.resident_mib - a.resident_mib for a, b in zip(few.turns, many.turns, strict=True)]
    found = [
        ratio(many, few, at_least=0.9),
        Finding("more MiB, loaded", more, at_most=64, style=".1f"),
        Finding(
            "more MiB, at the peak", [sidecars[1].process.peak_mib() - sidecars[0].process.peak_mib()], style=".1f"
        ),
    ]
    for process in trickles + [each.process for each in sidecars] + [each.process for each in authorities]:
        process.stop()
    return figures(few, many), found


def _stalls(rig: Rig, tokens: Tokens, other: Store, store: Store) -> list[list[str]]:
    progress(f"Probing a sidecar while {store.revocations:,} revocations come and go")
    time.sleep(max(0, store.written_at + SECONDS_TO_EXPIRY - time.monotonic()))
    authority = other.serve(rig)
    sidecar = ours.start_sidecar(rig, authority)
    load.show(rig, sidecar, tokens)

    def restart(config: str, is_done: Callable[[int], bool]) -> None:
        nonlocal authority
        authority.process.stop()
        authority = store.serve(rig, config, authority.grpc_address)
        sidecar.process.wait_for("follow the store", lambda: is_done(Metrics.of(sidecar).revocations), every=0.25)

    events: dict[str, Callable[[], None]] = {
        f"{store.revocations:,} load as a snapshot": lambda: restart(LIVE, lambda held: held > store.revocations),
        f"{store.revocations:,} are held, and nothing happens": lambda: time.sleep(rig.effort.seconds),
        f"{store.revocations:,} expire at once": lambda: restart(EXPIRED, lambda held: held <= other.revocations),
    }
    seen = {what: _probe(rig, sidecar, tokens, event) for what, event in events.items()}
    sidecar.process.stop()
    authority.process.stop()
    return [[what, f"{run.seconds:.1f}", f"{run.requests:,}", f"{run.max_ms:.1f}"] for what, run in seen.items()]


def _probe(rig: Rig, sidecar: ours.Sidecar, tokens: Tokens, event: Callable[[], None]) -> Load:
    hits = Metrics.of(sidecar).hits
    pace = ["--connections=1", f"--rate={PROBES_PER_SECOND}", "--seconds=300"]
    probe = load.start(rig, "verify", *load.to_sidecar(sidecar, tokens), *pace)
    probe.wait_for("begin", lambda: Metrics.of(sidecar).hits > hits)
    event()
    probe.stop()
    return load.finish(probe)

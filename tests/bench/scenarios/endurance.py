"""Loads that must leave nothing behind."""

import time
from dataclasses import replace

from .. import load, ours, wrk
from ..metrics import Metrics, expect
from ..report import Finding, figures, findings, table
from ..rig import BenchError, Rig, progress
from ..rounds import interleave
from ..tokens import Tokens, forge
from . import sizes

FORGERIES = 100_000

MINUTES = 10
LIVES_PER_SECOND = 150
# With the leeway and the store's margin, nothing is kept for much over two minutes.
SHORT_LIVES = """
sweep_every = "5s"
[audit]
retention = "1m"
routine_retention = "1m"
[profiles.default]
access_ttl = "30s"
refresh_ttl = "1m"
max_lifetime = "1m"
"""


def flood(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    forged = Tokens.of(rig, forge(tokens.read(), rig.scaled(FORGERIES)))
    sidecar = replace(ours.start_sidecar(rig, authority), name="forged tokens")
    # Under load, so that the connections' buffers count in the memory before.
    wrk.verifier(rig, sidecar, tokens).load(rig.effort.seconds)
    before, mib_before = Metrics.of(sidecar), sidecar.process.resident_mib()
    expect("tokens", before.cache_entries, tokens.count)

    (result,) = interleave(rig, wrk.contender(rig, sidecar, forged, forged=True))
    after, mib_after = Metrics.of(sidecar), sidecar.process.resident_mib()
    load.show(rig, sidecar, tokens)
    kept = Metrics.of(sidecar).hits - after.hits
    refused = sum(turn.load.requests for turn in result.turns)
    if after.invalid - before.invalid < refused:
        raise BenchError("some forgeries were refused for another reason than INVALID_TOKEN")
    return [
        f"With {tokens.count:,} good tokens cached, /auth refused {refused:,} requests that bore "
        f"one of {forged.count:,} forgeries.",
        figures(result),
        findings(
            Finding("good tokens that still hit the cache", [kept], at_least=tokens.count, style=",.0f"),
            Finding("hits during the flood", [after.hits - before.hits], at_most=0, style=",.0f"),
            Finding("more cache entries", [after.cache_entries - before.cache_entries], at_most=0, style=",.0f"),
            Finding("more cache bytes", [after.cache_bytes - before.cache_bytes], at_most=0, style=",.0f"),
            # The first refusals page their code in, and give each connection room for a verification.
            Finding("more resident MiB", [mib_after - mib_before]),
            Finding("of that, after the first turn", [mib_after - result.turns[0].resident_mib], at_most=0.1),
        ),
    ]


def churn(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.server, config=SHORT_LIVES)
    sidecar = ours.start_sidecar(rig, authority)
    minute, rate = rig.scaled(60), rig.scaled(LIVES_PER_SECOND)
    pace = ["--connections=16", f"--rate={rate}", f"--seconds={(MINUTES + 1) * minute}"]
    lives = load.start(rig, "churn", *authority.access, f"--sidecar=http://{sidecar.grpc_address}", *pace)

    started, sizes_mib = time.monotonic(), []
    rows = [["seconds", "authority MiB", "sidecar MiB", "store MiB", "cached tokens", "revocations"]]
    for number in range(1, MINUTES + 1):
        time.sleep(max(0, started + number * minute - time.monotonic()))
        if lives.child.poll() is not None:
            raise lives.failure("keep running")
        store = (authority.data / "countersign.db").stat().st_size / 2**20
        sizes_mib.append([authority.process.resident_mib(), sidecar.process.resident_mib(), store])
        held = Metrics.of(sidecar)
        counts = [f"{held.cache_entries:,}", f"{held.revocations:,}"]
        rows.append([str(number * minute), *(f"{mib:.1f}" for mib in sizes_mib[-1]), *counts])
        progress(", ".join(f"{title} {cell}" for title, cell in zip(rows[0], rows[-1], strict=True)))
    lives.stop()
    run = load.finish(lives)

    halfway, end = sizes_mib[MINUTES // 2 - 1], sizes_mib[-1]
    growth = zip(rows[0][1:], halfway, end, strict=False)
    return [
        f"{run.requests:,} sessions, {run.requests / run.seconds:.0f} a second, were each issued, refreshed and "
        "verified twice. Two in three were then revoked with wait, and seen to be refused. "
        "The store is SQLite, without its WAL. Sessions and audit events are kept for a minute.",
        table(rows),
        findings(*(Finding(f"{what}, at the end ÷ halfway", [b / a], at_most=1.1) for what, a, b in growth)),
    ]

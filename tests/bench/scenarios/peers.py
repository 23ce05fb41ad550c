"""Countersign beside other servers that do the same work."""

from .. import envoy, load, nginx, oidc, ours, wrk
from ..metrics import Metrics, expect
from ..report import PER_SECOND, Finding, figures, findings, ratio
from ..rig import BenchError, Rig
from ..rounds import interleave
from . import sizes


def auth_cached(rig: Rig) -> list[str]:
    authority, revoked = ours.start_authority(rig, rig.cores.load), rig.scaled(sizes.REVOCATIONS)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    load.revocations(rig, authority, revoked)
    sidecar = ours.start_sidecar(rig, authority)
    expect("revocations", Metrics.of(sidecar).revocations, revoked)
    load.keep_revoking(rig, authority)
    us, peer, empty = interleave(
        rig,
        wrk.verifier(rig, sidecar, tokens),
        wrk.verifier(rig, envoy.start(rig, authority.jwks(), cache_entries=2 * tokens.count), tokens),
        wrk.contender(rig, load.start_hyper(rig, "empty hyper server"), tokens),
    )
    return [
        f"{tokens.count:,} ES256 tokens, and {revoked:,} live revocations. {load.TRICKLE} more come each second.",
        figures(us, peer, empty),
        findings(ratio(us, peer, at_least=2.5), ratio(us, empty, at_least=0.8)),
    ]


def proxy(rig: Rig) -> list[str]:
    authority, service = ours.start_authority(rig, rig.cores.load), nginx.start(rig)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    servers = [
        ours.start_proxy(rig, authority, service),
        envoy.start(rig, authority.jwks(), cache_entries=2 * tokens.count, upstream=service),
    ]
    us, peer = interleave(rig, *(wrk.verifier(rig, server, tokens, "/", nginx.BODY) for server in servers))
    return [
        f"{tokens.count:,} ES256 tokens seen before. nginx shares the load's core.",
        figures(us, peer),
        findings(ratio(us, peer, at_least=2.5)),
    ]


def issue_refresh(rig: Rig) -> list[str]:
    authority, count = ours.start_authority(rig, rig.cores.server), rig.scaled(sizes.SESSIONS)
    _check_wrong_key(rig, authority)
    issue, refresh, peer = interleave(rig, *load.issue_and_refresh(rig, authority, count), oidc.contender(rig))
    (device,) = interleave(rig, load.of_authority(rig, "Issue, naming a device", authority, "issue", "--devices"))
    return [
        f"The store starts with {count:,} sessions, and Refresh draws on them all.",
        figures(issue, refresh, peer, device),
        findings(
            ratio(issue, peer, at_least=3),
            ratio(refresh, peer, at_least=2.5),
            ratio(issue, peer, PER_SECOND),
            ratio(refresh, peer, PER_SECOND),
        ),
    ]


def _check_wrong_key(rig: Rig, authority: ours.Authority) -> None:
    key = (authority.data / "admin.key").read_text().strip()
    wrong = rig.file("wrong.key", key[:-8] + key[-8:].swapcase()[::-1])
    call = load.start(
        rig, "issue", f"--authority=http://{authority.grpc_address}", f"--api-key-file={wrong}", "--count=1"
    )
    if call.child.wait(60) == 0 or "UNAUTHORIZED" not in call.log.read_text():
        raise BenchError(f"the authority did not refuse a wrong API key: {call.log.read_text()}")


def memory(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    sidecar = ours.start_sidecar(rig, authority)
    servers = [sidecar, envoy.start(rig, authority.jwks(), cache_entries=2 * tokens.count)]
    us, peer = interleave(rig, *(wrk.verifier(rig, server, tokens) for server in servers))
    expect("tokens", Metrics.of(sidecar).cache_entries, tokens.count)
    cached = f"with {tokens.count:,} tokens cached"
    return [
        "Resident memory in MiB, with no revocations. The second figure is read after each turn of load.",
        findings(
            Finding(f"{us.name}, idle", [us.contender.idle_mib], at_most=16, style=".1f"),
            Finding(f"{us.name}, {cached}", [turn.resident_mib for turn in us.turns], at_most=32, style=".1f"),
            Finding(f"{peer.name}, idle", [peer.contender.idle_mib], style=".1f"),
            Finding(f"{peer.name}, {cached}", [turn.resident_mib for turn in peer.turns], style=".1f"),
        ),
    ]

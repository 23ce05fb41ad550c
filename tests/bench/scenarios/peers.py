"""Countersign beside other servers that do the same work."""

from dataclasses import replace

from .. import envoy, load, nginx, oidc, ours, tls, wrk
from ..metrics import Metrics, expect
from ..report import P50, P99, PER_SECOND, Finding, figures, findings, ratio
from ..rig import BenchError, Rig
from ..rounds import interleave
from . import sizes

PROXY_ROUTES = 50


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
        findings(ratio(us, peer, at_least=2.7), ratio(us, empty, at_least=0.9)),
    ]


def proxy(rig: Rig) -> list[str]:
    authority, service = ours.start_authority(rig, rig.cores.load), nginx.start(rig)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    jwks, entries = authority.jwks(), 2 * tokens.count
    paths, certificate = [f"/service-{number:02}" for number in range(PROXY_ROUTES)], tls.make(rig)
    plain = [ours.start_proxy(rig, authority, service), envoy.start(rig, jwks, entries, service)]
    secured = [
        ours.start_proxy(rig, authority, service, ours.routes(rig, paths), tls=certificate),
        envoy.start(rig, jwks, entries, service, paths, certificate),
    ]
    servers = [*plain, *(replace(each, name=f"{each.name}, TLS and {len(paths)} routes") for each in secured)]
    path = f"{paths[len(paths) // 2]}/orders"
    results = interleave(rig, *(wrk.verifier(rig, server, tokens, path, nginx.BODY) for server in servers))
    us, peer, us_secured, peer_secured = results
    return [
        f"{tokens.count:,} ES256 tokens seen before. Requests meet the middle route. nginx shares the load's core.",
        figures(*results),
        findings(ratio(us, peer, at_least=3), ratio(us_secured, peer_secured, at_least=2.5)),
    ]


def gateway(rig: Rig) -> list[str]:
    authority, service = ours.start_authority(rig, rig.cores.load), nginx.start(rig)
    tokens, sidecar = load.tokens(rig, authority, rig.scaled(sizes.TOKENS)), ours.start_sidecar(rig, authority)
    servers = {
        "Envoy and our ext_authz": envoy.start_asking(rig, sidecar.grpc_address, service),
        "Envoy's jwt_authn, cache on": envoy.start(rig, authority.jwks(), 2 * tokens.count, service),
        "Envoy's jwt_authn, no cache": envoy.start(rig, authority.jwks(), 0, service),
    }
    asking, *alone = (
        wrk.verifier(rig, replace(server, name=name), tokens, "/", nginx.BODY) for name, server in servers.items()
    )
    asking = replace(asking, others=(sidecar.process,), idle_mib=asking.idle_mib + sidecar.idle_mib)
    us, *peers = interleave(rig, asking, *alone)
    return [
        f"{tokens.count:,} ES256 tokens seen before. Envoy and the sidecar share a core, and both are counted.",
        figures(us, *peers),
        findings(*(ratio(us, peer) for peer in peers)),
    ]


def issue_refresh(rig: Rig) -> list[str]:
    authority, count = ours.start_authority(rig, rig.cores.server), rig.scaled(sizes.SESSIONS)
    _check_wrong_key(rig, authority)
    naming = load.of_authority(rig, "Issue, naming a device", authority, "issue", "--devices")
    results = interleave(rig, naming, *load.issue_and_refresh(rig, authority, count), oidc.contender(rig))
    device, issue, refresh, peer = results
    tails = (
        Finding(f"{each.name}, p99 ÷ p50", [P99.read(turn) / P50.read(turn) for turn in each.turns], at_most=3)
        for each in (issue, refresh)
    )
    return [
        f"The store starts with {count:,} sessions, and Refresh draws on them all.",
        figures(*results),
        findings(
            ratio(issue, peer, at_least=3.5),
            ratio(refresh, peer, at_least=3),
            ratio(device, issue, at_least=0.8),
            *tails,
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

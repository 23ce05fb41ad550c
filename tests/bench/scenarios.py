"""What is compared with what."""

from collections.abc import Callable
from dataclasses import dataclass

from . import envoy, nginx, ours, wrk
from .rig import Rig
from .rounds import Contender

TOKENS = 10_000


@dataclass(frozen=True)
class Scenario:
    title: str
    # Starts and checks the servers: ours, then its peers.
    prepare: Callable[[Rig], list[Contender]]


def auth_cached(rig: Rig) -> list[Contender]:
    # The authority only answers pings while the sidecar is measured.
    authority = ours.start_authority(rig, rig.cores.load)
    tokens = authority.issue(TOKENS)
    servers = [ours.start_sidecar(rig, authority), envoy.start(rig, authority.jwks(), cache_entries=2 * TOKENS)]
    return [wrk.contender(rig, server, "/auth", tokens) for server in servers]


def proxy(rig: Rig) -> list[Contender]:
    authority, service = ours.start_authority(rig, rig.cores.load), nginx.start(rig)
    tokens = authority.issue(TOKENS)
    servers = [
        ours.start_proxy(rig, authority, service),
        envoy.start(rig, authority.jwks(), cache_entries=2 * TOKENS, upstream=service),
    ]
    return [wrk.contender(rig, server, "/", tokens, nginx.BODY) for server in servers]


SCENARIOS = {
    "auth-cached": Scenario(
        f"/auth with {TOKENS:,} ES256 tokens seen before, beside Envoy's jwt_authn with its cache on", auth_cached
    ),
    "proxy": Scenario(
        f"proxying to nginx with {TOKENS:,} ES256 tokens seen before, beside Envoy with jwt_authn and its cache", proxy
    ),
}

"""/auth with a full cache and no token that it has seen, so each request also pays for an eviction."""

from .. import envoy, haproxy, load, ours, wrk
from ..metrics import Metrics
from ..report import best, figures, findings, ratio
from ..rig import BenchError, Rig
from ..rounds import Contender, Load, interleave, take_turn
from ..tokens import Tokens, header
from . import sizes

DEFAULT_CACHE_BYTES = 32 << 20
# How many times the tokens that a turn should need are made ready for it.
SPARE = 2.5


def auth_first(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    # The peers remember no token, so they may be sent the same ones again.
    tokens, jwks = load.tokens(rig, authority, rig.scaled(sizes.TOKENS)), authority.jwks()
    sample = tokens.read(10)
    sidecar = with_a_full_cache(rig, authority, len(sample[0]))
    others = [envoy.start(rig, jwks, cache_entries=0), haproxy.start(rig, jwks, header(sample[0], "kid"))]
    for server in [sidecar, *others]:
        wrk.check_verdicts(server, sample)
    contenders = [
        never_repeating(rig, authority, sidecar, tokens),
        *(wrk.contender(rig, each, tokens) for each in others),
    ]

    before = Metrics.of(sidecar)
    us, *peers = interleave(rig, *contenders)
    after = Metrics.of(sidecar)
    hits, misses = after.hits - before.hits, after.misses - before.misses
    counted = f"{hits:,} hits and {misses:,} misses"
    if hits or misses < sum(turn.load.requests for turn in us.turns):
        raise BenchError(f"not every token was new to the sidecar: its cache counted {counted}")
    return [
        f"ES256 tokens. The sidecar's cache was full, with {before.cache_entries:,} others, and counted {counted}.",
        figures(us, *peers),
        findings(*(ratio(us, peer, at_least=1.6 if peer is best(*peers) else None) for peer in peers)),
    ]


def with_a_full_cache(rig: Rig, authority: ours.Authority, token_bytes: int) -> ours.Sidecar:
    size = rig.scaled(DEFAULT_CACHE_BYTES)
    sidecar = ours.start_sidecar(rig, authority, *([f"--cache-size={size}"] if size != DEFAULT_CACHE_BYTES else []))
    filler = load.tokens(rig, authority, size // token_bytes + 1)
    load.show(rig, sidecar, filler)
    if Metrics.of(sidecar).cache_entries >= filler.count:
        raise BenchError(f"{filler.count:,} tokens did not fill the sidecar's cache")
    return sidecar


def never_repeating(rig: Rig, authority: ours.Authority, sidecar: ours.Sidecar, tokens: Tokens) -> Contender:
    """Issues tokens before each turn. Going round a pool would not do: a cache that resists scans keeps part of it."""
    uncached = ours.start_sidecar(rig, authority, "--cache-size=0")
    per_second = take_turn(wrk.contender(rig, uncached, tokens), 1).per_cpu_second
    uncached.process.stop()
    unused: list[str] = []

    def turn(seconds: int) -> Load:
        if (lacking := round(per_second * seconds * SPARE) - len(unused)) > 0:
            unused.extend(load.tokens(rig, authority, lacking).read())
        run = wrk.contender(rig, sidecar, Tokens.of(rig, unused)).load(seconds)
        del unused[: run.requests + wrk.UNCOUNTED]
        return run

    return Contender(sidecar.name, sidecar.process, sidecar.idle_mib, turn)

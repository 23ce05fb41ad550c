"""More sessions, more sidecars to wait for, and more workers."""

from dataclasses import replace

from .. import load, ours, wrk
from ..report import P50, P99, PER_CPU_SECOND, PER_SECOND, figures, findings, ratio
from ..rig import Rig
from ..rounds import Contender, Result, interleave
from ..tokens import Tokens
from . import sizes

SIDECARS = 10
WATCHERS = 100
# Slow enough that one revocation's acks are over before the next.
REVOKES_PER_SECOND = 100


def sessions(rig: Rig) -> list[str]:
    usual = rig.scaled(sizes.SESSIONS)
    counts = (usual, usual * sizes.GROWTH)
    stores = {f", {count:,} sessions": ours.start_authority(rig, rig.cores.server) for count in counts}
    refresh = [
        load.issue_and_refresh(rig, authority, count, suffix)[1]
        for (suffix, authority), count in zip(stores.items(), counts, strict=True)
    ]
    # Issue makes the stores grow, so it goes last, and its turns are short.
    turn = f"--count={max(1, usual // 20)}"
    issue = [load.of_authority(rig, f"Issue{suffix}", each, "issue", turn) for suffix, each in stores.items()]
    pairs = [interleave(rig, *refresh), interleave(rig, *issue)]
    added = " and ".join(f"{sum(turn.load.requests for turn in result.turns):,}" for result in pairs[1])
    return [
        f"On SQLite. Refresh draws on every session. The rounds of Issue then added {added} sessions.",
        figures(*pairs[0], *pairs[1]),
        findings(*(ratio(many, few, by, at_least=0.7) for few, many in pairs for by in (PER_SECOND, PER_CPU_SECOND))),
    ]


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
    few, many = (_watched(rig, count) for count in (usual, usual * sizes.GROWTH))
    return [
        f"One Revoke at a time, at most {REVOKES_PER_SECOND} a second, on SQLite. The sidecars are real, and also "
        "follow the revocations that do not wait. A watcher only acks and pings. All share the load's core.",
        figures(plain, waiting, few, many),
        findings(
            *(ratio(waiting, plain, by, at_most=5) for by in (P50, P99)),
            *(ratio(many, few, by, at_most=sizes.GROWTH) for by in (P50, P99)),
        ),
    ]


def _revoking(rig: Rig, name: str, authority: ours.Authority, *flags: str) -> Contender:
    return load.of_authority(rig, name, authority, "revoke", f"--rate={REVOKES_PER_SECOND}", *flags, at_once=1)


def _watched(rig: Rig, count: int) -> Result:
    """Alone, since the watchers' pings would disturb another authority on the same core and disk."""
    authority = ours.start_authority(rig, rig.cores.server)
    watchers = load.start(rig, "watch", *authority.access, f"--count={count}")
    watchers.says("watching")
    (result,) = interleave(rig, _revoking(rig, f"{count:,} watchers", authority, "--wait"))
    watchers.stop()
    authority.process.stop()
    return result


def workers(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))

    def compare(work: str, sent: Tokens, *flags: str) -> list[Result]:
        one, two = (ours.start_sidecar(rig, authority, f"--workers={count}", *flags) for count in (1, 2))
        two.process.move_to(rig.cores.server, rig.cores.load)
        named = [replace(one, name=f"{work}, 1 worker"), replace(two, name=f"{work}, 2 workers")]
        for sidecar in named:
            wrk.check_verdicts(sidecar, tokens.read(2))
            load.show(rig, sidecar, sent)
        return interleave(rig, *(wrk.contender(rig, sidecar, sent) for sidecar in named))

    pairs = [
        compare("cached", tokens),
        # Both workers share one entry of the cache.
        compare("one token", Tokens.of(rig, tokens.read(1))),
        # Both insert and evict all the time: the cache is a twentieth of the tokens' text.
        compare("mostly new", tokens, f"--cache-size={tokens.file.stat().st_size // 20}"),
    ]
    return [
        "/auth. The second worker shares the load's core, so requests/s cannot double. A shared lock or counter would "
        "show as fewer requests per CPU-second.",
        figures(*(result for pair in pairs for result in pair)),
        findings(*(ratio(two, one, by) for one, two in pairs for by in (PER_CPU_SECOND, PER_SECOND))),
    ]

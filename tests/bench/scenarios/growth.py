"""More sessions, more routes, and more workers."""

import time
from dataclasses import replace

from .. import load, ours, wrk
from ..report import PER_CPU_SECOND, PER_SECOND, Finding, figures, findings, ratio
from ..rig import Rig
from ..rounds import Result, interleave
from ..tokens import Tokens
from . import sizes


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


def routes(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    tokens, usual = load.tokens(rig, authority, rig.scaled(sizes.TOKENS)), rig.scaled(sizes.ROUTES)
    contenders, starts = [], []
    for count in (usual, usual * sizes.GROWTH):
        paths = [f"/api/{{tenant}}/kind-{number}/{{id}}" for number in range(count)]
        flags, started = [ours.routes(rig, paths, 'scopes = "read"'), "--forward-auth=path"], time.monotonic()
        sidecar = replace(ours.start_sidecar(rig, authority, *flags), name=f"{count:,} routes")
        starts.append(Finding(f"seconds until ready, {sidecar.name}", [time.monotonic() - started]))
        contenders.append(wrk.verifier(rig, sidecar, tokens, f"/auth/api/shop/kind-{count // 2}/7"))
    few, many = interleave(rig, *contenders)
    return [
        "/auth. Each route has two parameters and asks for a scope. Requests meet the middle one.",
        figures(few, many),
        findings(ratio(many, few, at_least=0.9), *starts),
    ]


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

"""/auth with bound tokens and a new proof for each request, beside new bearer tokens."""

import subprocess
from dataclasses import replace
from pathlib import Path

from .. import load, ours, web, wrk
from ..report import figures, findings, ratio
from ..rig import BenchError, Rig
from ..rounds import Contender, Load, interleave, take_turn
from ..tokens import Tokens
from . import first_seen, sizes

SCRIPT = Path(__file__).parents[1] / "proofs.js"
SITE = "https://api.example.com"
PATH = "/auth/orders"


def dpop(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    plain = first_seen.with_a_full_cache(rig, authority, len(tokens.read(1)[0]))
    new_tokens = first_seen.never_repeating(rig, authority, replace(plain, name="new tokens"), tokens)
    rules = rig.file("sidecar.toml", f'public_url = "{SITE}"')
    sidecar = ours.start_sidecar(rig, authority, f"--config={rules}", "--forward-auth=path")
    _check_verdicts(sidecar, _proofs(authority, 2))
    per_second = take_turn(new_tokens, 1).per_cpu_second

    def turn(seconds: int) -> Load:
        proofs = Tokens.of(rig, _proofs(authority, round(per_second * seconds * first_seen.SPARE)))
        return wrk.contender(rig, sidecar, proofs, PATH, scheme="DPoP").load(seconds)

    bound, bearer = interleave(rig, Contender("DPoP", sidecar.process, sidecar.idle_mib, turn), new_tokens)
    return [
        "ES256 tokens and proofs. Each round has 100 new bound tokens, and a proof that is sent twice fails the run.",
        figures(bound, bearer),
        findings(ratio(bound, bearer, at_least=0.85)),
    ]


def _proofs(authority: ours.Authority, count: int) -> list[str]:
    arguments = [authority.grpc_address, str(authority.data / "admin.key"), f"{SITE}/orders", str(count)]
    return subprocess.run(["node", SCRIPT, *arguments], check=True, capture_output=True, text=True).stdout.splitlines()


def _check_verdicts(sidecar: ours.Sidecar, lines: list[str]) -> None:
    (token, proof), (_, anothers) = (line.split() for line in lines)
    with web.connect(sidecar.address) as connection:
        for what, sent, expected in [
            ("another's proof", anothers, 401),
            ("a proof", proof, 200),
            ("a replay", proof, 401),
        ]:
            connection.request("GET", PATH, headers={"Authorization": f"DPoP {token}", "DPoP": sent})
            reply = connection.getresponse()
            reply.read()
            if reply.status != expected:
                raise BenchError(f"the sidecar answered {reply.status} to {what}, not {expected}")

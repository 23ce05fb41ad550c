"""What has no peer."""

from dataclasses import replace

from .. import load, ours, stores, wrk
from ..report import figures, findings, ratio
from ..rig import Rig
from ..rounds import Contender, interleave
from . import sizes

PROFILES = {
    "ES256": "",
    "EdDSA": 'algorithm = "EdDSA"',
    "RS256": 'algorithm = "RS256"',
    "HS256": 'algorithm = "HS256"',
    "ES256 in JWE, ECDH-ES+A256KW": 'format = "jwe"',
    "ES256 in JWE, RSA-OAEP-256": 'format = "jwe"\nencryption = "RSA-OAEP-256"',
}
# With no cache a few do as well as many, and RSA makes them slowly.
UNCACHED_TOKENS = 200
STORED_SESSIONS = 20_000


def front_ends(rig: Rig) -> list[str]:
    authority = ours.start_authority(rig, rig.cores.load)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    verifying, checking = (ours.start_sidecar(rig, authority) for _ in range(2))
    results = interleave(
        rig,
        load.of_sidecar(rig, "gRPC Verify", verifying, "verify", tokens),
        load.of_empty_tonic(rig, "empty tonic, as Verify", verifying, "verify", tokens),
        load.of_sidecar(rig, "ext_authz", checking, "ext-authz", tokens),
        load.of_empty_tonic(rig, "empty tonic, as ext_authz", checking, "ext-authz", tokens),
        wrk.verifier(rig, load.start_hyper(rig, "hyper behind the layer", *authority.access), tokens, "/"),
        wrk.contender(rig, load.start_hyper(rig, "hyper alone"), tokens, "/"),
    )
    verify, empty_verify, check, empty_check, layer, hyper = results
    return [
        f"{tokens.count:,} ES256 tokens seen before.",
        figures(*results),
        findings(
            ratio(verify, empty_verify, at_least=0.85), ratio(check, empty_check, at_least=0.85), ratio(layer, hyper)
        ),
    ]


def algorithms(rig: Rig) -> list[str]:
    tables = (f'[profiles.p{at}]\naccess_ttl = "12h"\n{keys}\n' for at, keys in enumerate(PROFILES.values()))
    authority = ours.start_authority(rig, rig.cores.load, config="".join(tables))
    contenders = []
    for at, name in enumerate(PROFILES):
        tokens = load.tokens(rig, authority, rig.scaled(UNCACHED_TOKENS), f"p{at}")
        sidecar = ours.start_sidecar(rig, authority, "--cache-size=0")
        contenders.append(wrk.verifier(rig, replace(sidecar, name=name), tokens))
    return ["/auth with the cache off, so every token is verified afresh.", figures(*interleave(rig, *contenders))]


def shared_stores(rig: Rig) -> list[str]:
    count = rig.scaled(STORED_SESSIONS)
    contenders: list[Contender] = []
    for name, flags in [("PostgreSQL", []), ("PostgreSQL and Redis", ["--redis-url", stores.start_redis(rig)])]:
        authority = ours.start_authority(rig, rig.cores.server, "--database-url", stores.start_postgres(rig), *flags)
        contenders += load.issue_and_refresh(rig, authority, count, f", {name}")
    return [
        f"Each store starts with {count:,} sessions, and syncs every commit. The stores share the load's core; "
        "CPU and memory are the authority's alone.",
        figures(*interleave(rig, *contenders)),
    ]

"""What a sidecar says of itself."""

from dataclasses import dataclass

from . import web
from .ours import Sidecar
from .rig import BenchError

INVALID = 'countersign_sidecar_decisions_total{front="auth",outcome="INVALID_TOKEN"}'


@dataclass(frozen=True)
class Metrics:
    hits: int
    misses: int
    cache_entries: int
    cache_bytes: int
    revocations: int
    # Requests that /auth refused for a bad token.
    invalid: int

    @staticmethod
    def of(sidecar: Sidecar) -> "Metrics":
        text = sidecar.process.wait_for("serve its metrics", lambda: web.get(sidecar.metrics_address, "/metrics"))
        samples = {name: value for name, _, value in (line.rpartition(" ") for line in text.splitlines())}

        def read(name: str) -> int:
            if (value := samples.get(f"countersign_sidecar_{name}")) is None:
                raise BenchError(f"the sidecar has no metric countersign_sidecar_{name}")
            return round(float(value))

        return Metrics(
            hits=read('cache_lookups_total{result="hit"}'),
            misses=read('cache_lookups_total{result="miss"}'),
            cache_entries=read("cache_entries"),
            cache_bytes=read("cache_bytes"),
            revocations=read("revocations"),
            invalid=round(float(samples.get(INVALID, 0))),
        )


def expect(what: str, found: int, expected: int) -> None:
    if found != expected:
        raise BenchError(f"the sidecar holds {found:,} {what}, not {expected:,}")

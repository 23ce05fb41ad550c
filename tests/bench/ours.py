"""Countersign's own programs."""

from dataclasses import dataclass, replace
from pathlib import Path

from . import web
from .rig import Command, Process, Rig
from .tls import Certificate

ISSUER = "https://auth.example.com"
AUDIENCE = "api"
ANY_PORT = "127.0.0.1:0"
# No token may expire during a long run.
CONFIG = '[profiles.default]\naccess_ttl = "12h"\n'


@dataclass(frozen=True)
class Authority:
    process: Process
    grpc_address: str
    http_address: str
    data: Path
    idle_mib: float

    @property
    def access(self) -> Command:
        """The flags with which a sidecar, or the load, reaches it."""
        return ["--authority", f"http://{self.grpc_address}", "--api-key-file", self.data / "admin.key"]

    def jwks(self) -> str:
        return self.process.wait_for("serve its keys", lambda: web.get(self.http_address, "/.well-known/jwks.json"))


@dataclass(frozen=True)
class Sidecar(web.HttpServer):
    grpc_address: str
    metrics_address: str


def start_authority(
    rig: Rig, core: int, *more_flags: str, config: str = CONFIG, data: Path | None = None, grpc_address: str = ANY_PORT
) -> Authority:
    data = data or rig.directory("authority") / "data"
    flags: Command = ["--config", rig.file("authority.toml", config), "--data-dir", data, "--issuer", ISSUER]
    command: Command = [rig.bin_dir / "countersign", "serve", *flags, *_listeners(grpc_address), *more_flags]
    process = rig.start("countersign", core, command)
    addresses = _addresses_when_ready(process)
    return Authority(process, addresses["grpc"], addresses["http"], data, process.resident_mib())


def start_sidecar(rig: Rig, authority: Authority, *more_flags: str, tls: Certificate | None = None) -> Sidecar:
    flags = [*authority.access, "--audience", AUDIENCE, *_listeners(ANY_PORT), *more_flags]
    if tls:
        flags += ["--tls-cert-file", tls.file, "--tls-key-file", tls.key_file]
    process = rig.start("countersign-sidecar", rig.cores.server, [rig.bin_dir / "countersign-sidecar", *flags])
    addresses = _addresses_when_ready(process, tls)
    http, grpc, metrics = (addresses[name] for name in ("http", "grpc", "metrics"))
    return Sidecar("Countersign", process, http, process.resident_mib(), grpc, metrics, tls=tls)


def start_proxy(rig: Rig, authority: Authority, upstream: str, *flags: str, tls: Certificate | None = None) -> Sidecar:
    proxying = ["--upstream", f"http://{upstream}", "--proxy-listen", ANY_PORT]
    sidecar = start_sidecar(rig, authority, *proxying, *flags, tls=tls)
    return replace(sidecar, address=sidecar.process.says(r" proxy=(\S+)\s")[1])


def routes(rig: Rig, paths: list[str], more_keys: str = "") -> str:
    """The flag that gives a sidecar a route for each path."""
    tables = (f'[[routes]]\npath = "{path}"\n{more_keys}\n' for path in paths)
    return f"--config={rig.file('sidecar.toml', ''.join(tables))}"


def _listeners(grpc_address: str) -> list[str]:
    return ["--grpc-listen", grpc_address, "--http-listen", ANY_PORT, "--metrics-listen", ANY_PORT]


def _addresses_when_ready(process: Process, tls: Certificate | None = None) -> dict[str, str]:
    fields = process.says(r"listening (grpc=.*)\n")[1].split()
    addresses = {name: value for name, _, value in (field.partition("=") for field in fields)}
    process.wait_for("become ready", lambda: web.get(addresses["http"], "/readyz", tls))
    return addresses

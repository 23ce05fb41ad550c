"""Countersign's own programs."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import grpc

import stubs

from . import web
from .rig import BenchError, Process, Rig, progress

ISSUER = "https://auth.example.com"
AUDIENCE = "api"
ANY_PORTS = ["--grpc-listen", "127.0.0.1:0", "--http-listen", "127.0.0.1:0"]
# No token may expire during a long run.
CONFIG = '[profiles.default]\naccess_ttl = "12h"\n'


@dataclass(frozen=True)
class Authority:
    process: Process
    grpc_address: str
    http_address: str
    admin_key_file: Path

    def jwks(self) -> str:
        return self.process.wait_for("serve its keys", lambda: web.get(self.http_address, "/.well-known/jwks.json"))

    def issue(self, count: int) -> list[str]:
        """Access tokens, each of a subject and a session of its own."""
        progress(f"Issuing {count:,} tokens")
        api, credentials = stubs.load(), stubs.credentials(self.admin_key_file)
        # Concurrent calls share a commit.
        with stubs.channel(self.grpc_address) as channel, ThreadPoolExecutor(64) as pool:
            service = api.TokenServiceStub(channel)

            def one(number: int) -> str:
                request = api.IssueRequest(
                    subject=f"user-{number:06}", audience=[AUDIENCE], scopes=["read", "write"], client_id="web"
                )
                return str(service.Issue(request, metadata=credentials, timeout=60).tokens.access_token)

            try:
                return list(pool.map(one, range(count)))
            except grpc.RpcError as error:
                raise BenchError(f"Issue failed: {error}") from error


def start_authority(rig: Rig, core: int) -> Authority:
    home = rig.directory("authority")
    config, data = home / "authority.toml", home / "data"
    config.write_text(CONFIG)
    flags = ["--config", str(config), "--data-dir", str(data), "--issuer", ISSUER, *ANY_PORTS]
    process = rig.start("countersign", core, [rig.bin_dir / "countersign", "serve", *flags])
    return Authority(process, *_addresses_when_ready(process), data / "admin.key")


def start_sidecar(rig: Rig, authority: Authority, *more_flags: str) -> web.HttpServer:
    flags = [
        *("--authority", f"http://{authority.grpc_address}"),
        *("--api-key-file", str(authority.admin_key_file)),
        *("--audience", AUDIENCE),
        *ANY_PORTS,
        *more_flags,
    ]
    process = rig.start("countersign-sidecar", rig.cores.server, [rig.bin_dir / "countersign-sidecar", *flags])
    _, address = _addresses_when_ready(process)
    return web.HttpServer("Countersign", process, address, process.resident_mib())


def start_proxy(rig: Rig, authority: Authority, upstream: str) -> web.HttpServer:
    sidecar = start_sidecar(rig, authority, "--upstream", f"http://{upstream}", "--proxy-listen", "127.0.0.1:0")
    found = sidecar.process.wait_for(
        "name its port", lambda: re.search(r" proxy=(\S+)", sidecar.process.log.read_text())
    )
    return replace(sidecar, address=found[1])


def _addresses_when_ready(process: Process) -> tuple[str, str]:
    line = re.compile(r"listening grpc=(\S+) http=(\S+)\s")
    found = process.wait_for("listen", lambda: line.search(process.log.read_text()))
    process.wait_for("become ready", lambda: web.get(found[2], "/readyz"))
    return found[1], found[2]

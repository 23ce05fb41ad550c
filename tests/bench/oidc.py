"""`oidc-provider`, answering the client credentials grant."""

import base64
import json
import secrets
from pathlib import Path

from . import web, wrk
from .ours import AUDIENCE, ISSUER
from .rig import BenchError, Command, Rig, progress
from .rounds import Contender
from .tokens import Tokens, header

SCRIPT = Path(__file__).with_name("oidc.js")
CLIENT = "web"
FORM = "grant_type=client_credentials&scope=read+write"
# One core has no use for more threads to sign on, and a larger nursery is collected less often.
NODE = ["env", "NODE_ENV=production", "UV_THREADPOOL_SIZE=1", "node", "--max-semi-space-size=64"]
# The JIT compiler needs longer than a native server does.
WARM_UP_SECONDS = 5


def contender(rig: Rig) -> Contender:
    secret = secrets.token_hex()
    command: Command = [*NODE, SCRIPT, ISSUER, AUDIENCE, CLIENT, secret]
    process = rig.start("oidc-provider", rig.cores.server, command)
    address = process.says(r"listening http=(\S+)\n")[1]
    version = json.loads(SCRIPT.with_name("package.json").read_text())["dependencies"]["oidc-provider"]
    server = web.HttpServer(f"oidc-provider {version}", process, address, process.resident_mib())
    _check_verdicts(server, secret)
    peer = wrk.contender(rig, server, Tokens.of(rig, [_basic(secret)]), "/token", scheme="Basic", form=FORM)
    peer.load(rig.scaled(WARM_UP_SECONDS))
    return peer


def _basic(secret: str) -> str:
    return base64.b64encode(f"{CLIENT}:{secret}".encode()).decode()


def _ask(server: web.HttpServer, secret: str) -> tuple[int, str]:
    headers = {"Authorization": f"Basic {_basic(secret)}", "Content-Type": "application/x-www-form-urlencoded"}
    with web.connect(server.address) as connection:
        connection.request("POST", "/token", FORM, headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def _check_verdicts(server: web.HttpServer, secret: str) -> None:
    status, text = _ask(server, secret)
    if status != 200:
        raise BenchError(f"{server.name} answered {status} to its client: {text}")
    if (algorithm := header(json.loads(text)["access_token"], "alg")) != "ES256":
        raise BenchError(f"{server.name} signs with {algorithm}")
    status, _ = _ask(server, secrets.token_hex())
    if status != 401:
        raise BenchError(f"{server.name} answered {status} to a wrong secret, not 401")
    progress(f"{server.name} mints an ES256 JWT, and refuses a wrong secret with 401")

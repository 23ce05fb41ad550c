"""HTTP load, from wrk."""

import json
from pathlib import Path

from . import web
from .rig import BenchError, Rig, progress
from .rounds import CONNECTIONS, Contender, Load
from .tokens import Tokens, forge

SCRIPT = Path(__file__).with_name("wrk.lua")
# wrk counts neither the requests in flight at the end, nor the one that it makes to try the script.
UNCOUNTED = CONNECTIONS + 1


def verifier(rig: Rig, server: web.HttpServer, tokens: Tokens, path: str = "/auth", body: str = "") -> Contender:
    """Checks the server, which also shows it every token once."""
    check_verdicts(server, tokens.read(), path, body)
    return contender(rig, server, tokens, path)


def contender(
    rig: Rig,
    server: web.HttpServer,
    credentials: Tokens,
    path: str = "/auth",
    *,
    scheme: str = "Bearer",
    form: str = "",
    forged: bool = False,
) -> Contender:
    def load(seconds: int) -> Load:
        flags = ["--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}s", "--timeout=10s"]
        args = [str(credentials.file), scheme, *([form] if form else [])]
        url = f"{'https' if server.tls else 'http'}://{server.address}{path}"
        command = ["wrk", *flags, f"--script={SCRIPT}", url, "--", *args]
        run = json.loads(rig.start("wrk", rig.cores.load, command).output(seconds + 60).splitlines()[-1])
        if run["refused"] != (run["requests"] if forged else 0) or run["lost"] or not run["requests"]:
            counts = f"{run['requests']} replies, {run['refused']} of them refusals, and {run['lost']} socket errors"
            raise BenchError(f"{server.name} gave {counts}")
        return Load(run["requests"], run["micros"] / 1e6, run["p50"] / 1e3, run["p99"] / 1e3, run["max"] / 1e3)

    return Contender(server.name, server.process, server.idle_mib, load)


def check_verdicts(server: web.HttpServer, tokens: list[str], path: str = "/auth", body: str = "") -> None:
    """An acceptance must hold `body`."""
    # The forgery comes after the tokens that it is made from, so a cache keyed by either half is caught.
    cases = [*(("a good token", token, 200) for token in tokens), ("a forged token", forge(tokens, 1)[0], 401)]
    with web.connect(server.address, server.tls) as connection:
        for what, token, expected in [*cases, ("no token", None, 401)]:
            status, text = web.reply_to(connection, path, token)
            if status != expected:
                raise BenchError(f"{server.name} answered {status} to {what}, not {expected}")
            if body and (text == body) != (status == 200):
                raise BenchError(f"{server.name} answered {text!r} to {what}")
    progress(f"{server.name} accepts {len(tokens):,} tokens, and refuses a forged one with 401")

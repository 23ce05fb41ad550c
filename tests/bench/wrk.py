"""HTTP load with bearer tokens, from wrk."""

import json
import subprocess
from pathlib import Path

from . import web
from .rig import BenchError, Rig, pinned, progress
from .rounds import CONNECTIONS, Contender, Load

SCRIPT = Path(__file__).with_name("wrk.lua")


def contender(rig: Rig, server: web.HttpServer, path: str, tokens: list[str], body: str = "") -> Contender:
    """Checks the server, which also shows it every token once. An acceptance must hold `body`."""
    _check_verdicts(server, path, tokens, body)
    tokens_file = rig.directory("wrk") / "tokens"
    tokens_file.write_text("\n".join(tokens))

    def load(seconds: int) -> Load:
        flags = ["--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}s", "--timeout=10s"]
        command = ["wrk", *flags, f"--script={SCRIPT}", f"http://{server.address}{path}", "--", str(tokens_file)]
        output = subprocess.check_output(pinned(rig.cores.load, command), text=True, timeout=seconds + 60)
        run = json.loads(output.splitlines()[-1])
        if run["refused"] or run["lost"] or not run["requests"]:
            counts = f"{run['requests']} replies, {run['refused']} of them refusals, and {run['lost']} socket errors"
            raise BenchError(f"{server.name} gave {counts}")
        return Load(run["requests"], run["micros"] / 1e6, run["p50"] / 1e3, run["p99"] / 1e3)

    return Contender(server.name, server.process, server.idle_mib, load)


def _check_verdicts(server: web.HttpServer, path: str, tokens: list[str], body: str) -> None:
    # Both halves are genuine and come after the tokens that they are from, so a cache keyed by either is caught.
    forged = f"{tokens[0].rpartition('.')[0]}.{tokens[1].rpartition('.')[2]}"
    cases = [*(("a good token", token, 200) for token in tokens), ("a forged token", forged, 401)]
    with web.connect(server.address) as connection:
        for what, token, expected in [*cases, ("no token", None, 401)]:
            status, text = web.reply_to(connection, path, token)
            if status != expected:
                raise BenchError(f"{server.name} answered {status} to {what}, not {expected}")
            if body and (text == body) != (status == 200):
                raise BenchError(f"{server.name} answered {text!r} to {what}")
    progress(f"{server.name} accepts all {len(tokens):,} tokens, and refuses a forged one with 401")

"""A browser's cookie beside a bearer token."""

import re
import subprocess
from dataclasses import replace
from http.client import HTTPConnection, HTTPResponse
from urllib.parse import urlencode

from .. import load, nginx, ours, web, wrk
from ..report import figures, findings, ratio
from ..rig import BenchError, Command, Rig
from ..rounds import interleave
from ..tokens import Tokens
from . import sizes

SITE = "https://wiki.example.com"
# One user begins every session.
LIMITS = '[rate_limits]\nauthorizations_per_account = "off"\nissues_per_subject = "off"\n'
ACCOUNTS = ours.CONFIG + "[accounts]\nenabled = true\n" + LIMITS


class Browser:
    """Visits one server, and keeps its cookies."""

    def __init__(self, connection: HTTPConnection) -> None:
        self.connection = connection
        self.cookies: dict[str, str] = {}

    def open(self, path: str, form: dict[str, str] | None = None) -> tuple[HTTPResponse, str]:
        headers = {"Accept": "text/html", "Cookie": "; ".join(self.cookies.values())}
        self.connection.request("POST" if form else "GET", path, urlencode(form or {}) or None, headers)
        reply = self.connection.getresponse()
        for cookie in reply.headers.get_all("Set-Cookie") or []:
            self.cookies[cookie.partition("=")[0]] = cookie.partition(";")[0]
        return reply, reply.read().decode()

    def redirect(self, path: str, origin: str) -> str:
        """The path at `origin` that it is sent to."""
        reply, page = self.open(path)
        location = reply.getheader("Location", "")
        if not location.startswith(origin):
            raise BenchError(f"signing in stopped with {reply.status}: {page}")
        return location.removeprefix(origin)


def cookies(rig: Rig) -> list[str]:
    authority, service = ours.start_authority(rig, rig.cores.load, config=ACCOUNTS), nginx.start(rig)
    tokens = load.tokens(rig, authority, rig.scaled(sizes.TOKENS))
    by_cookie = ours.start_proxy(rig, authority, service, _sign_in_flag(rig, authority))
    by_token = ours.start_proxy(rig, authority, service)
    sessions = _sign_in(rig, authority, by_cookie, tokens.count)
    cookie, token = interleave(
        rig,
        wrk.contender(rig, replace(by_cookie, name="cookies"), sessions, "/", scheme="Cookie"),
        wrk.verifier(rig, replace(by_token, name="bearer tokens"), tokens, "/", nginx.BODY),
    )
    return [
        f"The reverse proxy, with {tokens.count:,} sessions seen before. nginx shares the load's core.",
        figures(cookie, token),
        findings(ratio(cookie, token, at_least=0.8)),
    ]


def _sign_in_flag(rig: Rig, authority: ours.Authority) -> str:
    secret = rig.directory("wiki") / "secret"
    flags: Command = ["--redirect-uri", f"{SITE}/_countersign/callback", "--out", secret, *authority.access]
    subprocess.run([rig.bin_dir / "countersign", "app", "create", "wiki", *flags], check=True, capture_output=True)
    table = f'[sign_in]\nclient_id = "wiki"\nclient_secret_file = "{secret}"\npublic_url = "{SITE}"\n'
    return f"--config={rig.file('sidecar.toml', table)}"


def _sign_in(rig: Rig, authority: ours.Authority, sidecar: ours.Sidecar, count: int) -> Tokens:
    """The `Cookie` of each of so many browsers."""
    headers = []
    with web.connect(authority.http_address) as to_authority, web.connect(sidecar.address) as to_site:
        user = Browser(to_authority)
        form = dict(re.findall(r'"hidden" name="(\w+)" value="([^"]*)"', user.open("/account/register")[1]))
        user.open("/account/register", form | {"email": "ann@example.com", "password": "plum-orbit-ladder-93"})
        for _ in range(count):
            tab = Browser(to_site)
            callback = user.redirect(tab.redirect("/", ours.ISSUER), SITE)
            tab.redirect(callback, SITE)
            if tab.open("/")[1] != nginx.BODY:
                raise BenchError("a new cookie does not reach the service")
            headers.append("; ".join(tab.cookies.values()))
    return Tokens.of(rig, headers)

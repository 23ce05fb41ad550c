"""Verifies new tokens with PyJWT until it has seen several keys. Exits with 0 if it refused none.

It keeps the JWKS for the whole of its max-age, and does not fetch it again for an unknown `kid`.
"""

import argparse
import json
import re
import time
import urllib.request
from pathlib import Path

import jwt

import stubs

PATIENCE = 30


class CachedKeys:
    def __init__(self, url):
        self.url = url
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self.fresh_until = float("-inf")
        self.keys = None

    def get(self, kid):
        # As in RFC 9111, a reply's age counts from when it was asked for.
        now = time.monotonic()
        if now >= self.fresh_until:
            with self.opener.open(self.url, timeout=PATIENCE) as reply:
                self.keys = jwt.PyJWKSet.from_dict(json.load(reply))
                self.fresh_until = now + int(re.search(r"max-age=(\d+)", reply.headers["cache-control"])[1])
        return self.keys[kid]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--authority", "--jwks-url", "--issuer", "--audience"):
        parser.add_argument(name, required=True)
    parser.add_argument("--api-key-file", type=Path, required=True)
    parser.add_argument("--keys", type=int, required=True, help="how many keys to see")
    flags = parser.parse_args()

    api = stubs.load()
    service = api.TokenServiceStub(stubs.channel(flags.authority))
    request = api.IssueRequest(subject="ann", audience=[flags.audience])
    credentials = stubs.credentials(flags.api_key_file)
    keys = CachedKeys(flags.jwks_url)
    latest = {}
    while len(latest) < flags.keys:
        new = service.Issue(request, metadata=credentials, timeout=PATIENCE).tokens.access_token
        latest[jwt.get_unverified_header(new)["kid"]] = new
        for kid, token in latest.items():
            jwt.decode(token, keys.get(kid), algorithms=["ES256"], issuer=flags.issuer, audience=flags.audience)


if __name__ == "__main__":
    main()

"""Takes tokens through their whole life, with a generated client and PyJWT. Exits with 0 if all went well.

Needs a running authority with the default profile, and a sidecar for the audience.
"""

import argparse
import functools
import os
import time
import uuid
from datetime import timedelta
from pathlib import Path

import grpc
import jwt
from google.protobuf.json_format import MessageToDict
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_status import rpc_status

import stubs

PATIENCE = timedelta(seconds=30)
CLAIMS = {"plan": "pro", "seats": 42, "org": {"name": "Zoë & Co", "teams": ["red", "blue"]}}


class Client:
    def __init__(self, flags):
        self.api = api = stubs.load()
        self.flags = flags
        authority = stubs.channel(flags.authority)
        self.tokens = api.TokenServiceStub(authority)
        self.sessions = api.SessionServiceStub(authority)
        self.verifier = api.VerifierServiceStub(stubs.channel(flags.sidecar))
        # Longer than the wait of a Revoke.
        self.deadline = 2 * PATIENCE.total_seconds()
        self.options = {"metadata": stubs.credentials(flags.api_key_file), "timeout": self.deadline}

    def issue(self, subject, device_id):
        request = self.api.IssueRequest(
            subject=subject,
            audience=[self.flags.audience],
            scopes=["read", "write"],
            claims=CLAIMS,
            client_id="web",
            device_id=device_id,
        )
        return self.tokens.Issue(request, **self.options).tokens

    def refresh(self, pair):
        return self.tokens.Refresh(self.api.RefreshRequest(refresh_token=pair.refresh_token), **self.options).tokens

    def revoke(self, **target):
        return self.tokens.Revoke(self.api.RevokeRequest(**target, wait=PATIENCE), **self.options)

    def introspect(self, token):
        return self.tokens.Introspect(self.api.IntrospectRequest(token=token), **self.options)

    def list_sessions(self, subject):
        reply = self.sessions.ListSessions(self.api.ListSessionsRequest(subject=subject), **self.options)
        return [(session.session_id, session.device_id) for session in reply.sessions]

    def verify(self, token, *scopes):
        return self.verifier.Verify(self.api.VerifyRequest(token=token, required_scopes=scopes), timeout=self.deadline)

    def verdict(self, pair, *scopes):
        reply = self.verify(pair.access_token, *scopes)
        return "valid" if reply.valid else reply.reason

    def is_ready(self):
        try:
            self.verify("not a token")
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNAVAILABLE:
                raise
            return False
        return True


def expect(what, actual, expected):
    if actual != expected:
        raise AssertionError(f"{what}: expected {expected!r}, got {actual!r}")
    print(f"ok: {what}", flush=True)


def eventually(what, read, expected):
    deadline = time.monotonic() + PATIENCE.total_seconds()
    while (actual := read()) != expected and time.monotonic() < deadline:
        time.sleep(0.02)
    expect(what, actual, expected)


def expect_refusal(what, call, reason):
    """The code, the ErrorInfo and the start of the message must all agree."""
    try:
        call()
    except grpc.RpcError as error:
        status, info = rpc_status.from_call(error), ErrorInfo()
        reasons = [info.reason for detail in (status.details if status else []) if detail.Unpack(info)]
        actual = (error.code(), reasons, error.details().partition(":")[0])
    else:
        actual = "success"
    expect(what, actual, (grpc.StatusCode.UNAUTHENTICATED, [reason], reason))


def everyone_reads_the_same_claims(client, subject):
    pair = client.issue(subject, "laptop")
    token, flags = pair.access_token, client.flags
    key = jwt.PyJWKClient(flags.jwks_url).get_signing_key_from_jwt(token)
    required = ["iss", "sub", "aud", "exp", "iat", "nbf", "jti"]
    claims = jwt.decode(
        token, key, algorithms=["ES256"], audience=flags.audience, issuer=flags.issuer, options={"require": required}
    )
    asked = {"sub": subject, "sid": pair.session_id, "scope": "read write", "client_id": "web", **CLAIMS}
    expect("PyJWT verifies the token from the JWKS URL", {name: claims.get(name) for name in asked}, asked)
    expect("a whole number stays whole", type(claims["seats"]), int)
    expect("the token is typed as an access token", jwt.get_unverified_header(token)["typ"], "at+jwt")
    expect("the pair says when the token expires", pair.access_expires_at.seconds, claims["exp"])

    verified, examined = client.verify(token, "read"), client.introspect(token)
    expect("the sidecar accepts it", (verified.valid, MessageToDict(verified.claims)), (True, claims))
    expect("Introspect finds it active", (examined.active, examined.claims["jti"]), (True, claims["jti"]))
    expect("a scope that it lacks is refused", client.verdict(pair, "admin"), "INSUFFICIENT_SCOPE")
    expect("a refresh token is no access token", client.verify(pair.refresh_token).reason, "INVALID_TOKEN")
    expect("the session is listed", client.list_sessions(subject), [(pair.session_id, "laptop")])


def reuse_of_a_refresh_token_ends_the_session(client, subject):
    first = client.issue(subject, "laptop")
    expect("Introspect finds the refresh token active", client.introspect(first.refresh_token).active, True)
    second = client.refresh(first)
    expect("Refresh keeps the session", second.session_id, first.session_id)
    expect("Refresh rotates the refresh token", second.refresh_token != first.refresh_token, True)
    expect("a retry gets the same successor", client.refresh(first).refresh_token == second.refresh_token, True)

    # Two generations back is reuse at once, with no grace window to wait out.
    third = client.refresh(second)
    expect("the sidecar accepts the newest token", client.verdict(third), "valid")
    expect_refusal("reuse is detected", lambda: client.refresh(first), "TOKEN_REUSED")
    eventually("the sidecar refuses the session's tokens", lambda: client.verdict(third), "TOKEN_REVOKED")
    expect("the newest refresh token is dead", client.introspect(third.refresh_token).active, False)
    expect("the session is no longer listed", client.list_sessions(subject), [])


def a_confirmed_revocation_holds_at_once(client, subject):
    laptop, phone = client.issue(subject, "laptop"), client.issue(subject, "phone")
    expect("the sidecar accepts both sessions", [client.verdict(laptop), client.verdict(phone)], ["valid", "valid"])

    reply = client.revoke(session_id=laptop.session_id)
    expect("Revoke is confirmed", (reply.confirmed, list(reply.pending_verifiers)), (True, []))
    expect("the very next Verify refuses the token", client.verdict(laptop), "TOKEN_REVOKED")
    expect("Introspect agrees", client.introspect(laptop.access_token).reason, "TOKEN_REVOKED")
    expect_refusal("Refresh is refused", lambda: client.refresh(laptop), "TOKEN_REVOKED")
    expect("the other session lives", client.verdict(phone), "valid")

    expect("signing out everywhere is confirmed", client.revoke(subject=subject).confirmed, True)
    expect("the other session is refused too", client.verdict(phone), "TOKEN_REVOKED")
    expect("a later login is accepted", client.verdict(client.issue(subject, "phone")), "valid")


def a_call_needs_an_api_key(client, subject):
    request = client.api.IssueRequest(subject=subject, audience=[client.flags.audience])
    call = functools.partial(client.tokens.Issue, request, timeout=client.deadline)
    expect_refusal("Issue without an API key is refused", call, "UNAUTHORIZED")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--authority", required=True, metavar="HOST:PORT", help="the authority's gRPC address")
    parser.add_argument("--jwks-url", required=True, metavar="URL")
    parser.add_argument("--issuer", required=True, help="the `iss` claim to expect")
    parser.add_argument("--sidecar", required=True, metavar="HOST:PORT", help="the sidecar's gRPC address")
    parser.add_argument("--api-key-file", required=True, type=Path, metavar="FILE", help="a key that may issue")
    parser.add_argument("--audience", default="api")
    client = Client(parser.parse_args())
    # PyJWT would otherwise fetch the keys through any proxy that the environment names.
    os.environ["no_proxy"] = "*"

    eventually("the sidecar is ready", client.is_ready, True)
    for case in (
        everyone_reads_the_same_claims,
        reuse_of_a_refresh_token_ends_the_session,
        a_confirmed_revocation_holds_at_once,
        a_call_needs_an_api_key,
    ):
        case(client, f"python-{uuid.uuid4()}")


if __name__ == "__main__":
    main()

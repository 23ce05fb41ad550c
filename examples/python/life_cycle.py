"""Issues a token, verifies it at the sidecar, refreshes it and revokes it, over TLS.

Start the servers as ../README.md says. Then, in this folder:

    python3 -m venv .venv && .venv/bin/pip install -r requirements.txt
    .venv/bin/python -m grpc_tools.protoc -I ../../proto --python_out=. --pyi_out=. --grpc_python_out=. \
        countersign/v1/token.proto countersign/v1/verifier.proto
    .venv/bin/python life_cycle.py localhost:7400 localhost:7410 ../local/cert.pem ../local/login.key
"""

import sys
from pathlib import Path

import grpc
from countersign.v1.token_pb2 import IssueRequest, RefreshRequest, RevokeRequest
from countersign.v1.token_pb2_grpc import TokenServiceStub
from countersign.v1.verifier_pb2 import VerifyRequest
from countersign.v1.verifier_pb2_grpc import VerifierServiceStub
from google.protobuf.duration_pb2 import Duration

TIMEOUT = 30  # Seconds. It must be longer than Revoke's wait.


def verdict(sidecar: VerifierServiceStub, token: str) -> str:
    """What a service asks on each request. A bad token is an answer; treat a failed call as a refusal too."""
    answer = sidecar.Verify(VerifyRequest(token=token, required_scopes=["read"]), timeout=TIMEOUT)
    return f"accepted for {answer.claims['sub']}" if answer.valid else f"refused with {answer.reason}"


def life_cycle(authority: TokenServiceStub, sidecar: VerifierServiceStub) -> None:
    # Your login service does this once it has checked who the user is.
    tokens = authority.Issue(IssueRequest(subject="ann", audience=["api"], scopes=["read"]), timeout=TIMEOUT).tokens
    print("issued:", verdict(sidecar, tokens.access_token))

    # Keep the new refresh token: using the old one again later ends the session.
    tokens = authority.Refresh(RefreshRequest(refresh_token=tokens.refresh_token), timeout=TIMEOUT).tokens
    print("refreshed:", verdict(sidecar, tokens.access_token))

    # With `wait`, the answer says whether every sidecar now refuses the session's tokens.
    sign_out = RevokeRequest(session_id=tokens.session_id, reason="signed out", wait=Duration(seconds=20))
    print("revocation confirmed:", str(authority.Revoke(sign_out, timeout=TIMEOUT).confirmed).lower())
    print("revoked:", verdict(sidecar, tokens.access_token))


def main(authority_address: str, sidecar_address: str, ca_file: str, api_key_file: str) -> None:
    tls = grpc.ssl_channel_credentials(Path(ca_file).read_bytes())
    api_key = grpc.access_token_call_credentials(Path(api_key_file).read_text().strip())
    with (
        grpc.secure_channel(authority_address, grpc.composite_channel_credentials(tls, api_key)) as authority,
        grpc.secure_channel(sidecar_address, tls) as sidecar,
    ):
        life_cycle(TokenServiceStub(authority), VerifierServiceStub(sidecar))


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit("usage: life_cycle.py AUTHORITY SIDECAR CA_FILE API_KEY_FILE")
    main(*sys.argv[1:])

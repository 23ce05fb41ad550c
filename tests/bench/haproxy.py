"""HAProxy's `jwt_verify`, with the checks of the claims that it leaves to its configuration."""

import base64
import json
import re
import ssl
import subprocess

from . import web
from .ours import AUDIENCE, ISSUER
from .rig import Rig, free_address

# The DER of a P-256 SubjectPublicKeyInfo, up to the point's coordinates.
KEY_PREFIX = bytes.fromhex("3059301306072a8648ce3d020106082a8648ce3d03010703420004")

# Each query decodes the token again, so no claim is read twice.
CONFIG = """
global
    nbthread 1
    maxconn 1024
defaults
    mode http
    timeout client 1h
frontend bench
    bind {address}
    http-request set-var(txn.token) http_auth_bearer
    http-request set-var(txn.now) date
    acl algorithm var(txn.token),jwt_header_query('$.alg') -m str ES256
    acl issuer var(txn.token),jwt_payload_query('$.iss') -m str {issuer}
    acl audience var(txn.token),jwt_payload_query('$.aud') -m str {audience}
    acl live var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0
    acl signed var(txn.token),jwt_verify(ES256,"{key}") -m int 1
    http-request return status 200 if algorithm issuer audience live signed
    http-request return status 401
"""


def start(rig: Rig, jwks: str, kid: str) -> web.HttpServer:
    """It reads no JWKS, so it is given the one key that signs."""
    address, key = free_address(), rig.file("key.pem", _pem(jwks, kid))
    config = rig.file("haproxy.cfg", CONFIG.format(address=address, issuer=ISSUER, audience=AUDIENCE, key=key))
    process = rig.start("haproxy", rig.cores.server, ["haproxy", "-db", "-f", config])
    process.wait_for("listen", lambda: web.is_listening(address))
    version = re.findall(r"\d+\.\d+\.\d+", subprocess.check_output(["haproxy", "-v"], text=True))[0]
    return web.HttpServer(f"HAProxy {version}", process, address, process.resident_mib())


def _pem(jwks: str, kid: str) -> str:
    (key,) = (key for key in json.loads(jwks)["keys"] if key["kid"] == kid)
    der = KEY_PREFIX + b"".join(base64.urlsafe_b64decode(f"{key[name]}=") for name in "xy")
    return ssl.DER_cert_to_PEM_cert(der).replace("CERTIFICATE", "PUBLIC KEY")

"""Decrypts and verifies tokens with jwcrypto, and prints the algorithms that it met in each pair.

The one argument is a JSON file with `issuer`, `audience`, `jwks`, `private_keys` (PEM or JWK text), the authority's
`data_dir`, and `pairs` of `access`, `refresh` and `session`.
"""

import base64
import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from jwcrypto import jwe, jwk, jwt
from jwcrypto.common import base64url_encode


def derive(secret, purpose):
    return HKDF(SHA256(), length=32, salt=None, info=purpose).derive(secret)


def stateless_keys(data_dir):
    """The keys of stateless refresh tokens, by `kid`. They take both the master key and the database."""
    wrapping = AESGCM(derive(base64.b64decode((data_dir / "master.key").read_text()), b"countersign wrap"))
    with closing(sqlite3.connect(f"{(data_dir / 'countersign.db').as_uri()}?mode=ro", uri=True)) as store:
        (keyring,) = store.execute("SELECT body FROM records WHERE id = ?", [b"keyring"]).fetchone()
    keys = {}
    for mac in json.loads(keyring)["macs"]:
        wrapped = bytes.fromhex(mac["secret"])
        secret = wrapping.decrypt(wrapped[:12], wrapped[12:], f"mac/{mac['id']}".encode())
        keys[str(mac["id"])] = jwk.JWK(kty="oct", k=base64url_encode(derive(secret, b"countersign stateless")))
    return keys


def is_jwe(token):
    return token.count(".") == 4


def decrypt(token, keys):
    envelope = jwe.JWE.from_jose_token(token)
    header = envelope.jose_header
    assert header["enc"] == "A256GCM", header
    envelope.decrypt(keys[header["kid"]])
    return header, envelope.payload.decode()


def open_pair(pair, keys, job):
    token = pair["access"]
    if is_jwe(token):
        header, token = decrypt(token, keys)
        assert header["cty"] == "JWT", header
        yield header["alg"]

    expected = {"iss": job["issuer"], "aud": job["audience"], "sid": pair["session"], "exp": None, "nbf": None}
    signed = jwt.JWT(jwt=token, check_claims=expected, expected_type="JWS")
    header = signed.token.jose_header
    assert header["typ"] == "at+jwt", header
    signed.validate(keys[header["kid"]])
    yield header["alg"]

    if is_jwe(pair["refresh"]):
        header, session = decrypt(pair["refresh"], stateless_keys(Path(job["data_dir"])))
        assert header["typ"] == "rt+jwt", header
        assert json.loads(session)["id"] == pair["session"]
        yield header["alg"]


def main():
    job = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
    public = [jwk.JWK(**key) for key in job["jwks"]["keys"]]
    private = [
        jwk.JWK.from_json(text) if text.startswith("{") else jwk.JWK.from_pem(text.encode())
        for text in job["private_keys"]
    ]
    keys = {key.thumbprint(): key for key in public + private}
    for pair in job["pairs"]:
        print(*open_pair(pair, keys, job))


if __name__ == "__main__":
    main()

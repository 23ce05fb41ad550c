"""Prints JSON Lines of accounts whose hashes Django, Werkzeug and Passlib make of the argument."""

import json
import sys

from django.conf import settings
from django.contrib.auth import hashers
from passlib import hash as passlib
from werkzeug.security import generate_password_hash

settings.configure()
password = sys.argv[1]
django = ["PBKDF2", "PBKDF2SHA1", "Argon2", "BCrypt", "BCryptSHA256", "Scrypt"]
hashes = {}
for name in django:
    hasher = getattr(hashers, f"{name}PasswordHasher")()
    hashes[f"django-{name}"] = hasher.encode(password, hasher.salt())
for method in ["pbkdf2", "scrypt"]:
    hashes[f"werkzeug-{method}"] = generate_password_hash(password, method)
for name in ["pbkdf2_sha1", "pbkdf2_sha256", "pbkdf2_sha512", "scrypt", "bcrypt_sha256"]:
    hashes[f"passlib-{name}"] = getattr(passlib, name).hash(password)
hashes["passlib-phpass"] = passlib.phpass.using(rounds=13).hash(password)
hashes["passlib-argon2i"] = passlib.argon2.using(type="I").hash(password)
for name, made in hashes.items():
    print(json.dumps({"email": f"{name}@example.com", "password_hash": made}))

"""Prints a CSV of accounts with bcrypt hashes: `2a-0@example.com` has the first argument as its password, and so on."""

import sys

import bcrypt

print("email,password_hash")
for number, password in enumerate(sys.argv[1:]):
    # bcrypt reads 72 bytes. This package cut longer passwords itself until version 5.
    secret = password.encode()[:72]
    for version in ("2a", "2b", "2y"):
        salt = bcrypt.gensalt(rounds=4).replace(b"2b", version.encode(), 1)
        print(f"{version}-{number}@example.com,{bcrypt.hashpw(secret, salt).decode()}")

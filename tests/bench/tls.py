"""A certificate for 127.0.0.1."""

from dataclasses import dataclass
from pathlib import Path

from .rig import Command, Rig


@dataclass(frozen=True)
class Certificate:
    file: Path
    key_file: Path


def make(rig: Rig) -> Certificate:
    made = Certificate(rig.file("cert.pem"), rig.file("key.pem"))
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    name = ["-subj", "/CN=bench", "-addext", "subjectAltName=IP:127.0.0.1"]
    command: Command = ["openssl", "req", "-x509", *key, *name, "-keyout", made.key_file, "-out", made.file]
    rig.start("openssl", rig.cores.load, command).output(60)
    return made

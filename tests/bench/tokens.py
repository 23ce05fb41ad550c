"""Files of tokens, one a line."""

import base64
import json
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from .rig import Rig


@dataclass(frozen=True)
class Tokens:
    file: Path
    count: int

    @staticmethod
    def of(rig: Rig, tokens: list[str]) -> "Tokens":
        return Tokens(rig.file("tokens", "\n".join(tokens)), len(tokens))

    def read(self, most: int | None = None) -> list[str]:
        with self.file.open() as lines:
            return [line.strip() for line in islice(lines, most)]


def header(token: str, field: str) -> str:
    return str(json.loads(base64.urlsafe_b64decode(token.partition(".")[0] + "=="))[field])


def forge(tokens: list[str], count: int) -> list[str]:
    """Each is one token with another's signature, so only cryptography, or a cache keyed by both, can tell."""
    parts = [token.rpartition(".") for token in tokens]
    pairs = ((at, (at + shift) % len(parts)) for shift in range(1, len(parts)) for at in range(len(parts)))
    return [f"{parts[signed][0]}.{parts[signature][2]}" for signed, signature in islice(pairs, count)]

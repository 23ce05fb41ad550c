"""Untimed HTTP requests, to start servers and to check their answers."""

import ssl
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPSConnection

from .rig import Process
from .tls import Certificate


@dataclass(frozen=True)
class HttpServer:
    name: str
    process: Process
    address: str
    idle_mib: float
    tls: Certificate | None = field(default=None, kw_only=True)


def connect(address: str, tls: Certificate | None = None) -> closing[HTTPConnection]:
    if tls:
        return closing(HTTPSConnection(address, timeout=30, context=ssl.create_default_context(cafile=tls.file)))
    return closing(HTTPConnection(address, timeout=30))


def is_listening(address: str) -> bool:
    try:
        with connect(address) as connection:
            connection.connect()
    except ConnectionError:
        return False
    return True


def get(address: str, path: str, tls: Certificate | None = None) -> str | None:
    """The body, if the server is up and answers 200."""
    try:
        with connect(address, tls) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.read().decode() if reply.status == 200 else None
    except ConnectionError:
        return None


def reply_to(connection: HTTPConnection, path: str, token: str | None) -> tuple[int, str]:
    connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
    reply = connection.getresponse()
    return reply.status, reply.read().decode()

"""Untimed HTTP requests, to start servers and to check their answers."""

from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection

from .rig import Process


@dataclass(frozen=True)
class HttpServer:
    name: str
    process: Process
    address: str
    idle_mib: float


def connect(address: str) -> closing[HTTPConnection]:
    return closing(HTTPConnection(address, timeout=30))


def is_listening(address: str) -> bool:
    try:
        with connect(address) as connection:
            connection.connect()
    except ConnectionError:
        return False
    return True


def get(address: str, path: str) -> str | None:
    """The body, if the server is up and answers 200."""
    try:
        with connect(address) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.read().decode() if reply.status == 200 else None
    except ConnectionError:
        return None


def reply_to(connection: HTTPConnection, path: str, token: str | None) -> tuple[int, str]:
    connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
    reply = connection.getresponse()
    return reply.status, reply.read().decode()

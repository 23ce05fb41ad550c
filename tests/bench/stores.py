"""PostgreSQL and Redis, on the load's core, syncing every commit."""

import os
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from . import load
from .rig import Rig, free_address

NOBODY = 65_534


def start_postgres(rig: Rig, *, on_both_cores: bool = False) -> str:
    """Returns its URL."""
    # Apart from the rig's own files, which another user cannot reach.
    home = Path(rig.enter_context(tempfile.TemporaryDirectory(prefix="countersign-bench-postgres-")))
    as_owner = ["env", f"--chdir={home}"]
    if os.geteuid() == 0:
        # PostgreSQL refuses to run as root.
        os.chown(home, NOBODY, NOBODY)
        as_owner += ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    programs, address = Path(os.environ["COUNTERSIGN_TEST_POSTGRES_BIN"]), free_address()
    host, _, port = address.partition(":")

    flags = ["--no-sync", "--no-locale", "--encoding=UTF8", "--auth=trust", "--username=countersign"]
    rig.start("initdb", rig.cores.load, [*as_owner, programs / "initdb", *flags, "data"]).output(120)
    flags = ["-D", "data", "-h", host, "-p", port, "-k", "", "--fsync=on", "--synchronous_commit=on"]
    server = rig.start("postgres", rig.cores.load, [*as_owner, programs / "postgres", *flags])
    server.says("ready to accept connections")
    if on_both_cores:
        server.move_to(rig.cores.server, rig.cores.load)
    return f"postgres://countersign@{address}/postgres"


def start_pgbouncer(rig: Rig, url: str) -> str:
    """In transaction mode, before the database of this URL. Returns its own."""
    database, address = urlsplit(url), free_address()
    host, _, port = address.partition(":")
    lines = [
        "[databases]",
        f"postgres = host={database.hostname} port={database.port} user={database.username}",
        "[pgbouncer]",
        f"listen_addr = {host}",
        f"listen_port = {port}",
        "unix_socket_dir =",
        "auth_type = any",
        "pool_mode = transaction",
    ]
    as_nobody = ["--user", "nobody"] if os.geteuid() == 0 else []
    config = rig.file("pgbouncer.ini", "\n".join(lines))
    rig.start("pgbouncer", rig.cores.load, ["pgbouncer", *as_nobody, config]).says("process up")
    return _at(url, address)


def far_away(rig: Rig, url: str, millis: int) -> str:
    """A URL of the same server, with so much added to each round trip."""
    link = load.start(rig, "delay", f"--to={_address(url)}", f"--millis={millis}")
    return _at(url, link.says(r"listening tcp=(\S+)\n")[1])


def _address(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2]


def _at(url: str, address: str) -> str:
    return url.replace(_address(url), address)


def start_redis(rig: Rig) -> str:
    """Returns its URL."""
    host, _, port = (address := free_address()).partition(":")
    flags = ["--bind", host, "--port", port, "--save", "", "--appendonly", "yes", "--appendfsync", "always"]
    process = rig.start("redis-server", rig.cores.load, ["redis-server", *flags, "--dir", rig.directory("redis")])
    process.says("Ready to accept connections")
    return f"redis://{address}"

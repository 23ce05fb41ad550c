"""PostgreSQL and Redis, on the load's core, syncing every commit."""

import os
import tempfile
from pathlib import Path

from .rig import Rig, free_address

NOBODY = 65_534


def start_postgres(rig: Rig) -> str:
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
    rig.start("postgres", rig.cores.load, [*as_owner, programs / "postgres", *flags]).says(
        "ready to accept connections"
    )
    return f"postgres://countersign@{address}/postgres"


def start_redis(rig: Rig) -> str:
    """Returns its URL."""
    host, _, port = (address := free_address()).partition(":")
    flags = ["--bind", host, "--port", port, "--save", "", "--appendonly", "yes", "--appendfsync", "always"]
    process = rig.start("redis-server", rig.cores.load, ["redis-server", *flags, "--dir", rig.directory("redis")])
    process.says("Ready to accept connections")
    return f"redis://{address}"

"""Finding one account, or one subject's events, among ten times as many."""

import json
import math
import sqlite3
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from .. import load, ours
from ..report import P50, Finding, figures, findings, ratio
from ..rig import Rig, progress
from ..rounds import Contender, interleave
from . import sizes

ACCOUNTS = ours.CONFIG + f'[accounts]\nenabled = true\naudience = ["{ours.AUDIENCE}"]\n'
# As `countersign-load users import` sends them.
USERS_IN_A_CALL = 500
WORK = {
    "login": "login",
    "get": "fetch by address",
    "members": "100 members",
    "search": "search for part of an address",
}
# The trail is copies of so many real events.
REAL_EVENTS = 10_000
# How many of the copies keep their subjects' names.
HITS = 20
# The newest events are not indexed until they fill a block, which takes fewer than this.
UNINDEXED = 10_000


def users(rig: Rig) -> list[str]:
    usual = rig.scaled(sizes.USERS)
    directories = {count: _with_users(rig, count) for count in (usual, usual * sizes.GROWTH)}
    pairs = [
        interleave(
            rig,
            *(
                load.of_authority(rig, f"{name}, {count:,} users", each, "users", work, f"--users={count}", at_once=1)
                for count, each in directories.items()
            ),
        )
        for work, name in WORK.items()
    ]
    return [
        "One call at a time, on SQLite. One user in a hundred is in the organization. A search reads all its pages.",
        figures(*(result for pair in pairs for result in pair)),
        findings(*(ratio(many, few, P50) for few, many in pairs)),
    ]


def _with_users(rig: Rig, count: int) -> ours.Authority:
    progress(f"Importing {count:,} users")
    authority = ours.start_authority(rig, rig.cores.server, config=ACCOUNTS)
    plan = [f"--users={count}", f"--count={math.ceil(count / USERS_IN_A_CALL)}", "--connections=4"]
    with authority.process.on(rig.cores.server, rig.cores.load):
        load.run(rig, "users", "import", *authority.access, *plan)
    return authority


def events(rig: Rig) -> list[str]:
    real = rig.scaled(REAL_EVENTS)
    usual = sizes.EVENTS // REAL_EVENTS
    trails = [_with_events(rig, real, copies) for copies in (usual, usual * sizes.GROWTH)]
    few, many = interleave(rig, *(search for search, _ in trails))
    return [
        f"One search at a time, on SQLite, with all its pages. The subject has {HITS} events, spread evenly. The "
        f"trail is written straight to the file, as copies of {real:,} real events, and the authority then indexes it.",
        figures(few, many),
        findings(ratio(many, few, P50), *(finding for _, found in trails for finding in found)),
    ]


def _with_events(rig: Rig, real: int, copies: int) -> tuple[Contender, list[Finding]]:
    name = f"{real * copies:,} events"
    authority = ours.start_authority(rig, rig.cores.server)
    load.run(rig, "issue", *authority.access, f"--count={real}")
    authority.process.stop()
    progress(f"Writing {name}")
    file = next(authority.data.glob("*.db"))
    event, newest = _multiply(file, copies)

    authority, started = ours.start_authority(rig, rig.cores.server, data=authority.data), time.monotonic()
    while (indexed := _indexed(file)) < newest - UNINDEXED:
        authority.process.wait_for("index the trail", partial(_has_passed, file, indexed), every=0.5)
    indexing = time.monotonic() - started
    once = ["--connections=1", "--count=1", f"--expect={copies}"]
    scan = load.run(rig, "events", *authority.access, f"--session={event['session']}", *once)
    search = [f"--subject={event['subject']}", f"--expect={HITS}"]
    return load.of_authority(rig, name, authority, "events", *search, at_once=1), [
        Finding(f"{name}: seconds to index", [indexing], style=".0f"),
        Finding(f"{name}: seconds to search by session, which scans", [scan.seconds], style=".1f"),
    ]


def _multiply(file: Path, copies: int) -> tuple[dict[str, str], int]:
    """Returns a real event, and the newest sequence."""
    with closing(sqlite3.connect(file)) as database:
        rows = database.execute("SELECT sequence, written_at, body FROM audit WHERE routine = 1").fetchall()
        (span,) = database.execute("SELECT MAX(sequence) FROM audit").fetchone()
        for copy in range(1, copies):
            prefix = b'"user-' if copy % (copies // HITS) == 0 else b'"%04x-' % copy
            copied = ((at + copy * span, when, body.replace(b'"user-', prefix)) for at, when, body in rows)
            with database:
                database.executemany("INSERT INTO audit VALUES (?, 1, ?, ?)", copied)
    return json.loads(rows[0][2])[0], span * copies


def _indexed(file: Path) -> int:
    with closing(sqlite3.connect(file)) as database:
        row = database.execute("SELECT body FROM records WHERE id = ?", [b"audit-index"]).fetchone()
    return int(row[0]) if row else 0


def _has_passed(file: Path, sequence: int) -> bool:
    return _indexed(file) > sequence

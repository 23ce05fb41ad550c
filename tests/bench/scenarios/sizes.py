"""The usual sizes, which `--scale` shrinks."""

TOKENS = 10_000
REVOCATIONS = 100_000
SESSIONS = 100_000
ROUTES = 1000
USERS = 100_000
EVENTS = 1_000_000
# Each is also shown at this many times its size.
GROWTH = 10

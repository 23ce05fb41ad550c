"""Measures Countersign beside its peers: each server on one core, the load on another."""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from . import report
from .rig import BenchError, Cores, Effort, Rig, progress
from .scenarios import SCENARIOS

ROOT = Path(__file__).resolve().parents[2]
FAILURES = (BenchError, OSError, subprocess.SubprocessError)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def fraction(text: str) -> float:
    if not 0.01 <= float(text) <= 1:
        raise argparse.ArgumentTypeError("must be from 0.01 to 1")
    return float(text)


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tests/bench/run",
        description=__doc__,
        epilog="scenarios:\n" + "\n".join(f"  {name:14} {each.title}" for name, each in SCENARIOS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="what to measure (default: everything)")
    parser.add_argument("--bin-dir", type=Path, metavar="DIR", help="use these binaries; do not build release ones")
    parser.add_argument("--rounds", type=positive, default=7, metavar="N", help="turns per server (default: 7)")
    parser.add_argument("--seconds", type=positive, default=5, metavar="N", help="length of a turn (default: 5)")
    parser.add_argument("--scale", type=fraction, default=1, metavar="X", help="shrink every size, for a trial")
    parser.add_argument("--skip", action="append", default=[], metavar="SCENARIO", help="leave this one out")
    flags = parser.parse_args()
    for name in flags.scenarios + flags.skip:
        if name not in SCENARIOS:
            parser.error(f"no scenario is named {name}; choose from {', '.join(SCENARIOS)}")
    return flags


def build_release() -> Path:
    progress("Building the release binaries")
    subprocess.run(["cargo", "build", "--release", "--locked", "--workspace", "--bins"], cwd=ROOT, check=True)
    metadata = subprocess.check_output(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=ROOT)
    return Path(json.loads(metadata)["target_directory"]) / "release"


def measure(name: str, rig: Rig) -> bool:
    """Prints a scenario's report. One that fails does not cost the others theirs."""
    scenario, started = SCENARIOS[name], time.monotonic()
    progress(f"Starting {name}")
    try:
        with rig:
            print(f"\n## {name}: {scenario.title}", *scenario.run(rig), sep="\n\n", flush=True)
    except FAILURES as error:
        print(f"error: {name}: {error}", file=sys.stderr)
        return False
    progress(f"{name} took {time.monotonic() - started:.0f} s")
    return True


def main() -> None:
    flags = parse_flags()
    cores, effort = Cores.choose(), Effort(flags.rounds, flags.seconds, flags.scale)
    bin_dir = (flags.bin_dir or build_release()).resolve()
    os.sched_setaffinity(0, [cores.load])
    print(report.conditions(cores, effort), flush=True)
    names = [name for name in flags.scenarios or SCENARIOS if name not in flags.skip]
    if failed := [name for name in names if not measure(name, Rig(bin_dir, cores, effort))]:
        raise BenchError(f"could not measure {', '.join(failed)}")


if __name__ == "__main__":
    # As an exception, a signal still stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except FAILURES as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)

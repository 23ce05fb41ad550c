"""Measures Countersign beside its peers: each server on one core, the load on another."""

import argparse
import json
import signal
import subprocess
import sys
from pathlib import Path

from . import report, rounds
from .rig import BenchError, Cores, Rig, progress
from .scenarios import SCENARIOS

ROOT = Path(__file__).resolve().parents[2]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tests/bench/run",
        description=__doc__,
        epilog="scenarios:\n" + "\n".join(f"  {name}  {each.title}" for name, each in SCENARIOS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="what to measure (default: everything)")
    parser.add_argument("--bin-dir", type=Path, metavar="DIR", help="use these binaries; do not build release ones")
    parser.add_argument("--rounds", type=positive, default=7, metavar="N", help="turns per server (default: 7)")
    parser.add_argument("--seconds", type=positive, default=5, metavar="N", help="length of a turn (default: 5)")
    flags = parser.parse_args()
    for name in flags.scenarios:
        if name not in SCENARIOS:
            parser.error(f"no scenario is named {name}; choose from {', '.join(SCENARIOS)}")
    return flags


def build_release() -> Path:
    progress("Building the release binaries")
    packages = ["-p", "countersign", "-p", "countersign-sidecar"]
    subprocess.run(["cargo", "build", "--release", "--locked", *packages], cwd=ROOT, check=True)
    metadata = subprocess.check_output(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=ROOT)
    return Path(json.loads(metadata)["target_directory"]) / "release"


def main() -> None:
    flags = parse_flags()
    cores = Cores.choose()
    bin_dir = (flags.bin_dir or build_release()).resolve()
    print(report.conditions(cores, flags.rounds, flags.seconds), flush=True)
    for name in flags.scenarios or SCENARIOS:
        scenario = SCENARIOS[name]
        with Rig(bin_dir, cores) as rig:
            results = rounds.interleave(scenario.prepare(rig), flags.rounds, flags.seconds)
        print(f"\n{name}: {scenario.title}\n\n{report.comparison(results)}", flush=True)


if __name__ == "__main__":
    # As an exception, a signal still stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)

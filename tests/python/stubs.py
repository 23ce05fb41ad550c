"""A Python client, generated from proto/ as a user would generate it."""

import functools
import importlib
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import grpc

PROTO = Path(__file__).resolve().parents[2] / "proto"


@functools.cache
def load() -> SimpleNamespace:
    """Every message and stub of countersign.v1, by name."""
    files = sorted(PROTO.glob("countersign/v1/*.proto"))
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory(prefix="countersign-stubs-") as out:
        flags = [f"--proto_path={PROTO}", f"--python_out={out}", f"--grpc_python_out={out}"]
        subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags, *files], check=True)
        sys.path.insert(0, out)
        try:
            for file in files:
                for suffix in ("pb2", "pb2_grpc"):
                    module = importlib.import_module(f"countersign.v1.{file.stem}_{suffix}")
                    names |= {name: value for name, value in vars(module).items() if name[0].isupper()}
        finally:
            sys.path.remove(out)
    return SimpleNamespace(**names)


def channel(address: str) -> grpc.Channel:
    """A direct connection, whatever proxy the environment names."""
    return grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])


def credentials(api_key_file: Path) -> tuple[tuple[str, str], ...]:
    """The metadata that authorises a call."""
    return (("authorization", f"Bearer {api_key_file.read_text().strip()}"),)

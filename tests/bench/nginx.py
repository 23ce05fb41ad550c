"""A service that costs as little as one can, for proxies to stand in front of."""

from . import web
from .rig import Rig, free_address

BODY = "from the service"

CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    keepalive_timeout 1h;
    {temp_paths}
    server {{ listen {address}; return 200 "{body}"; }}
}}
"""


def start(rig: Rig) -> str:
    """Answers every request with BODY, from the load's core. Returns its address."""
    home, address = rig.directory("nginx"), free_address()
    # The built-in paths need root.
    temp_paths = " ".join(f"{name}_temp_path {name};" for name in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    config = home / "nginx.conf"
    config.write_text(CONFIG.format(temp_paths=temp_paths, address=address, body=BODY))
    process = rig.start("nginx", rig.cores.load, ["nginx", "-p", home, "-c", config, "-e", "stderr"])
    process.wait_for("listen", lambda: web.get(address, "/"))
    return address

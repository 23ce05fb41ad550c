"""Envoy's `jwt_authn` filter, with everything off that a verifier can do without."""

import json

from . import web
from .ours import AUDIENCE, ISSUER
from .rig import Rig

Config = dict[str, object]

ANY_PORT = {"socket_address": {"address": "127.0.0.1", "port_value": 0}}


def start(rig: Rig, jwks: str, cache_entries: int, upstream: str | None = None) -> web.HttpServer:
    """Forwards a request with a good token, or with no upstream answers 200 itself. With no entries it has no cache."""
    home = rig.directory("envoy")
    config, admin_file = home / "envoy.json", home / "admin"
    config.write_text(json.dumps(_bootstrap(_jwt_authn(jwks, cache_entries), upstream)))
    admin_file.touch()
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    process = rig.start("envoy", rig.cores.server, ["envoy", "-c", config, "--admin-address-path", admin_file, *flags])

    admin = process.wait_for("listen", admin_file.read_text).strip()
    process.wait_for("become ready", lambda: web.get(admin, "/ready"))
    idle_mib = process.resident_mib()
    # The one line is `NAME::IP:PORT`.
    address = process.wait_for("name its port", lambda: web.get(admin, "/listeners")).strip().partition("::")[2]
    # The version is `COMMIT/NUMBER/...`.
    info = json.loads(process.wait_for("name its version", lambda: web.get(admin, "/server_info")))
    return web.HttpServer(f"Envoy {info['version'].split('/')[1]}", process, address, idle_mib)


def _filter(name: str, message: str, config: Config) -> Config:
    kind = f"type.googleapis.com/envoy.extensions.filters.{name}.v3.{message}"
    return {"name": f"envoy.filters.{name}", "typed_config": {"@type": kind, **config}}


def _jwt_authn(jwks: str, cache_entries: int) -> Config:
    provider: Config = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "local_jwks": {"inline_string": jwks},
        # These spare it a search of the query string, and the removal of the header.
        "from_headers": [{"name": "Authorization", "value_prefix": "Bearer "}],
        "forward": True,
    }
    if cache_entries:
        provider["jwt_cache_config"] = {"jwt_cache_size": cache_entries}
    rule = {"match": {"prefix": "/"}, "requires": {"provider_name": "countersign"}}
    return _filter("http.jwt_authn", "JwtAuthentication", {"providers": {"countersign": provider}, "rules": [rule]})


def _cluster(upstream: str) -> Config:
    host, _, port = upstream.partition(":")
    endpoint = {"endpoint": {"address": {"socket_address": {"address": host, "port_value": int(port)}}}}
    assignment = {"cluster_name": "service", "endpoints": [{"lb_endpoints": [endpoint]}]}
    return {"name": "service", "load_assignment": assignment}


def _bootstrap(jwt_authn: Config, upstream: str | None) -> Config:
    forward: Config = {"route": {"cluster": "service", "timeout": "0s"}}
    route = {"match": {"prefix": "/"}, **(forward if upstream else {"direct_response": {"status": 200}})}
    router = _filter("http.router", "Router", {"dynamic_stats": False, "suppress_envoy_headers": True})
    http: Config = {
        "stat_prefix": "bench",
        "codec_type": "HTTP1",
        "generate_request_id": False,
        "server_header_transformation": "PASS_THROUGH",
        # Zero turns off a timer that is otherwise set for each request.
        "stream_idle_timeout": "0s",
        "common_http_protocol_options": {"idle_timeout": "0s"},
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [jwt_authn, router],
    }
    chain = {"filters": [_filter("network.http_connection_manager", "HttpConnectionManager", http)]}
    return {
        "admin": {"address": ANY_PORT},
        "stats_config": {"stats_matcher": {"reject_all": True}},
        "static_resources": {
            "listeners": [{"name": "bench", "address": ANY_PORT, "filter_chains": [chain]}],
            "clusters": [_cluster(upstream)] if upstream else [],
        },
    }

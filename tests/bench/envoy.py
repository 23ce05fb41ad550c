"""Envoy's `jwt_authn` and `ext_authz` filters, with everything off that a verifier can do without."""

import json
from collections.abc import Sequence

from . import web
from .ours import AUDIENCE, ISSUER
from .rig import Rig
from .tls import Certificate

Config = dict[str, object]

ANY_PORT = {"socket_address": {"address": "127.0.0.1", "port_value": 0}}


def start(
    rig: Rig,
    jwks: str,
    cache_entries: int,
    upstream: str | None = None,
    prefixes: Sequence[str] = ("/",),
    tls: Certificate | None = None,
) -> web.HttpServer:
    """Forwards a request with a good token, or with no upstream answers 200 itself. With no entries it has no cache."""
    listener = _listener(_jwt_authn(jwks, cache_entries), upstream is not None, prefixes, tls)
    return _start(rig, listener, [_cluster("service", upstream)] if upstream else [], tls)


def start_asking(rig: Rig, sidecar: str, upstream: str) -> web.HttpServer:
    """Forwards a request that the sidecar at this gRPC address allows."""
    service = {"envoy_grpc": {"cluster_name": "sidecar"}, "timeout": "10s"}
    ext_authz = _filter("http.ext_authz", "ExtAuthz", {"transport_api_version": "V3", "grpc_service": service})
    options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    http2 = {"@type": f"type.googleapis.com/{options}", "explicit_http_config": {"http2_protocol_options": {}}}
    asked = {**_cluster("sidecar", sidecar), "typed_extension_protocol_options": {options: http2}}
    return _start(rig, _listener(ext_authz, True, ["/"], None), [asked, _cluster("service", upstream)], None)


def _start(rig: Rig, listener: Config, clusters: list[Config], tls: Certificate | None) -> web.HttpServer:
    home = rig.directory("envoy")
    config, admin_file = home / "envoy.json", home / "admin"
    bootstrap = {
        "admin": {"address": ANY_PORT},
        "stats_config": {"stats_matcher": {"reject_all": True}},
        "static_resources": {"listeners": [listener], "clusters": clusters},
    }
    config.write_text(json.dumps(bootstrap))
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
    return web.HttpServer(f"Envoy {info['version'].split('/')[1]}", process, address, idle_mib, tls=tls)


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


def _cluster(name: str, address: str) -> Config:
    host, _, port = address.partition(":")
    endpoint = {"endpoint": {"address": {"socket_address": {"address": host, "port_value": int(port)}}}}
    assignment = {"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]}
    return {"name": name, "load_assignment": assignment}


def _listener(check: Config, forwards: bool, prefixes: Sequence[str], tls: Certificate | None) -> Config:
    forward: Config = {"route": {"cluster": "service", "timeout": "0s"}}
    action = forward if forwards else {"direct_response": {"status": 200}}
    routes = [{"match": {"prefix": prefix}, **action} for prefix in prefixes]
    router = _filter("http.router", "Router", {"dynamic_stats": False, "suppress_envoy_headers": True})
    http: Config = {
        "stat_prefix": "bench",
        "codec_type": "HTTP1",
        "generate_request_id": False,
        "server_header_transformation": "PASS_THROUGH",
        # Zero turns off a timer that is otherwise set for each request.
        "stream_idle_timeout": "0s",
        "common_http_protocol_options": {"idle_timeout": "0s"},
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [check, router],
    }
    chain: Config = {"filters": [_filter("network.http_connection_manager", "HttpConnectionManager", http)]}
    if tls:
        files = {"certificate_chain": {"filename": str(tls.file)}, "private_key": {"filename": str(tls.key_file)}}
        kind = "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext"
        context = {"@type": kind, "common_tls_context": {"tls_certificates": [files]}}
        chain["transport_socket"] = {"name": "envoy.transport_sockets.tls", "typed_config": context}
    return {"name": "bench", "address": ANY_PORT, "filter_chains": [chain]}

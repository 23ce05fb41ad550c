"""An issuer behind TLS that wants a bearer token and compresses its answers, and a proxy to it that wants a login.

Usage: PORT PROXY_PORT CERTIFICATE KEY TOKEN_FILE JWKS. Prints a line for each request that either is sent.
"""

import gzip
import json
import select
import socket
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

port, proxy_port, certificate, key, token_file, jwks = sys.argv[1:]
base = f"https://127.0.0.1:{port}"
documents = {
    "/openid/.well-known/openid-configuration": json.dumps({"issuer": f"{base}/openid", "jwks_uri": f"{base}/keys"}),
    "/.well-known/oauth-authorization-server/oauth": json.dumps(
        {"issuer": f"{base}/oauth", "jwks_uri": f"{base}/keys"}
    ),
    "/other/.well-known/openid-configuration": json.dumps({"issuer": f"{base}/openid", "jwks_uri": f"{base}/keys"}),
    "/keys": jwks,
}


class Issuer(BaseHTTPRequestHandler):
    def do_GET(self):
        token = Path(token_file).read_text().strip()
        if self.headers["authorization"] != f"Bearer {token}" or self.path not in documents:
            return self.send_error(404)
        print(self.path, token, flush=True)
        body = gzip.compress(documents[self.path].encode())
        self.send_response(200)
        self.send_header("content-encoding", "gzip")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Proxy(BaseHTTPRequestHandler):
    def do_CONNECT(self):
        if self.headers["proxy-authorization"] != "Basic bWU6cHc=" or self.path != f"127.0.0.1:{port}":
            return self.send_error(407)
        print("tunnel", flush=True)
        with socket.create_connection(("127.0.0.1", int(port))) as issuer:
            self.send_response(200)
            self.end_headers()
            other = {self.connection: issuer, issuer: self.connection}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(certificate, key)
issuer_server = ThreadingHTTPServer(("127.0.0.1", int(port)), Issuer)
issuer_server.socket = tls.wrap_socket(issuer_server.socket, server_side=True)
proxy_server = ThreadingHTTPServer(("127.0.0.1", int(proxy_port)), Proxy)
threading.Thread(target=proxy_server.serve_forever).start()
print("listening", flush=True)
issuer_server.serve_forever()

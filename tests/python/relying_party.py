"""An application on Flask and Authlib. Usage: relying_party.py PORT ISSUER CLIENT_ID CLIENT_SECRET"""

import secrets
import sys

from authlib.integrations.flask_client import OAuth
from flask import Flask, redirect, session

port, issuer, client_id, client_secret = sys.argv[1:]
site = f"http://localhost:{port}"
app = Flask(__name__)
app.secret_key = secrets.token_bytes()
provider = OAuth(app).register(
    "countersign",
    client_id=client_id,
    client_secret=client_secret,
    server_metadata_url=f"{issuer}/.well-known/openid-configuration",
    client_kwargs={"scope": "openid email", "code_challenge_method": "S256"},
)
tokens = {}


@app.get("/")
def home():
    return '<a href="/private/">Enter</a>'


@app.get("/private/")
def private():
    if "user" not in session:
        return provider.authorize_redirect(f"{site}/callback")
    token = tokens[session["user"]]
    return f"{provider.userinfo(token=token)['email']} {token['access_token']}"


@app.get("/callback")
def callback():
    token = provider.authorize_access_token()
    session["user"] = token["userinfo"]["sub"]
    tokens[session["user"]] = token
    return redirect("/private/")


@app.get("/refresh")
def refresh():
    old = tokens[session["user"]]["refresh_token"]
    tokens[session["user"]] = provider.fetch_access_token(grant_type="refresh_token", refresh_token=old)
    return redirect("/private/")


@app.get("/sign-out")
def sign_out():
    token = tokens.pop(session.pop("user"))
    return provider.logout_redirect(post_logout_redirect_uri=f"{site}/", id_token_hint=token["id_token"])


app.run("127.0.0.1", int(port))

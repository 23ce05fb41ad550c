"""An SMTP server on loopback that demands a login, and prints each mail as a line of JSON. Usage: PORT PASSWORD."""

import asyncio
import email
import email.policy
import json
import sys

from aiosmtpd.smtp import SMTP, AuthResult


class Printer:
    async def handle_DATA(self, _server, session, envelope):
        if not session.authenticated:
            return "530 Log in first"
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        fields = {"to": envelope.rcpt_tos, "from": mail["from"], "subject": mail["subject"], "body": mail.get_content()}
        fields["mime"] = mail["mime-version"]
        print(json.dumps(fields), flush=True)
        return "250 OK"


def authenticate(_server, _session, _envelope, _mechanism, given):
    return AuthResult(success=(given.login, given.password) == (b"mailer", sys.argv[2].encode()), handled=False)


def connection():
    return SMTP(Printer(), hostname="localhost", authenticator=authenticate, auth_require_tls=False)


async def main():
    server = await asyncio.get_running_loop().create_server(connection, "127.0.0.1", int(sys.argv[1]))
    print("listening", file=sys.stderr, flush=True)
    await server.serve_forever()


asyncio.run(main())

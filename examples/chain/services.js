// Three services, each behind a sidecar. None checks a token: it reads the sidecar's headers.

// Trades the token that a request came with for one to the next service.
async function exchange({ authority, name, key }, request, audience, scope) {
  const reply = await fetch(`${authority}/oauth/token`, {
    method: "POST",
    body: new URLSearchParams({
      grant_type: "urn:ietf:params:oauth:grant-type:token-exchange",
      subject_token: request.headers.authorization.split(" ")[1],
      subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
      audience,
      scope,
      client_id: name,
      client_secret: key,
    }),
  });
  const body = await reply.json();
  if (!reply.ok) throw new Error(body.error_description);
  return body.access_token;
}

export function call(url, token) {
  return fetch(url, { headers: { authorization: `Bearer ${token}` } });
}

export function orders(client, billingUrl) {
  return async (request, response) => {
    const token = await exchange(client, request, "billing", "bill record");
    const reply = await call(billingUrl, token);
    response.writeHead(reply.status).end(await reply.text());
  };
}

// It answers at once, and follows the ledger for as long as its token lets it. `say` takes each line.
export function billing(client, ledgerUrl, say) {
  async function follow(token) {
    const reply = await call(ledgerUrl, token);
    for await (const event of reply.body.pipeThrough(new TextDecoderStream())) {
      say(`ledger: ${event.replace("data: ", "").trim()}`);
    }
    const again = await call(ledgerUrl, token);
    say(`ledger: the stream was closed, and a new call got ${(await again.json()).error.code}`);
  }
  return async (request, response) => {
    follow(await exchange(client, request, "ledger", "record"));
    response.writeHead(202).end();
  };
}

// It would stream for ever.
export function ledger({ headers }, response) {
  const act = JSON.parse(headers["x-auth-actor"]);
  const who = `${headers["x-auth-subject"]}, through ${act.act.sub} and ${act.sub}`;
  response.writeHead(200, { "content-type": "text/event-stream" });
  response.write(`data: streaming for ${who}, with the scope ${headers["x-auth-scope"]}\n\n`);
}

// An application of one user, on openid-client. Usage: relying_party.js PORT ISSUER CLIENT_ID CLIENT_SECRET
import { createServer } from "node:http";
import * as client from "openid-client";

const [port, issuer, id, secret] = process.argv.slice(2);
const site = `http://localhost:${port}`;
const execute = [client.allowInsecureRequests, client.enableNonRepudiationChecks];
const config = await client.discovery(new URL(issuer), id, secret, undefined, { execute });
let checks, tokens;

async function begin() {
  checks = {
    pkceCodeVerifier: client.randomPKCECodeVerifier(),
    expectedState: client.randomState(),
    expectedNonce: client.randomNonce(),
    maxAge: 3600,
  };
  return client.buildAuthorizationUrl(config, {
    redirect_uri: `${site}/callback`,
    scope: "openid email",
    state: checks.expectedState,
    nonce: checks.expectedNonce,
    max_age: checks.maxAge,
    code_challenge: await client.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
    code_challenge_method: "S256",
  });
}

// Returns a page, or a URL to go to.
async function answer(url, request, response) {
  switch (url.pathname) {
    case "/private/": {
      if (!request.headers.cookie?.includes("user=yes")) return begin();
      const user = await client.fetchUserInfo(config, tokens.access_token, tokens.claims().sub);
      return `${user.email} ${tokens.access_token}`;
    }
    case "/callback":
      tokens = await client.authorizationCodeGrant(config, url, checks);
      response.setHeader("set-cookie", "user=yes; Path=/");
      return new URL("/private/", site);
    case "/refresh":
      tokens = await client.refreshTokenGrant(config, tokens.refresh_token);
      return new URL("/private/", site);
    case "/sign-out":
      response.setHeader("set-cookie", "user=no; Path=/");
      return client.buildEndSessionUrl(config, { id_token_hint: tokens.id_token, post_logout_redirect_uri: `${site}/` });
    default:
      return '<a href="/private/">Enter</a>';
  }
}

createServer(async (request, response) => {
  const reply = await answer(new URL(request.url, site), request, response);
  if (reply instanceof URL) response.writeHead(302, { location: reply.href }).end();
  else response.setHeader("content-type", "text/html").end(reply);
}).listen(port, "127.0.0.1");

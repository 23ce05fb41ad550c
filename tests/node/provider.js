// An OpenID provider on a loopback port: node provider.js PORT
//
// The client `reports`, with the secret `secret`, gets JWT access tokens for the audience `api`.
// POST /rotate puts a new signing key ahead of the others, and POST /retire drops all but the newest.

import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import process from "node:process";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);

function newKey() {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  return privateKey.export({ format: "jwk" });
}

function provide(keys) {
  const client = {
    client_id: "reports",
    client_secret: "secret",
    token_endpoint_auth_method: "client_secret_post",
    grant_types: ["client_credentials"],
    response_types: [],
    redirect_uris: [],
  };
  const resourceIndicators = {
    defaultResource: () => "urn:example:api",
    getResourceServerInfo: () => ({ audience: "api", scope: "read write", accessTokenFormat: "jwt" }),
  };
  return new Provider(`http://127.0.0.1:${port}`, {
    clients: [client],
    jwks: { keys },
    ttl: { ClientCredentials: 600 },
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false }, resourceIndicators },
  }).callback();
}

let keys = [newKey()];
let provider = provide(keys);
const changes = new Map([
  ["POST /rotate", () => [newKey(), ...keys]],
  ["POST /retire", () => keys.slice(0, 1)],
]);

createServer((request, response) => {
  const change = changes.get(`${request.method} ${request.url}`);
  if (!change) return provider(request, response);
  keys = change();
  provider = provide(keys);
  response.end();
}).listen(port, "127.0.0.1", () => console.log("listening"));

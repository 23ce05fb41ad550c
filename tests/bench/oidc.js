// oidc-provider on a free loopback port, minting ES256 JWTs and storing nothing: node oidc.js ISSUER AUDIENCE ID SECRET

import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import process from "node:process";
import Provider from "oidc-provider";

const [issuer, audience, id, secret] = process.argv.slice(2);

const client = {
  client_id: id,
  client_secret: secret,
  grant_types: ["client_credentials"],
  response_types: [],
  redirect_uris: [],
  id_token_signed_response_alg: "ES256",
};
// A JWT access token is never handed to the storage adapter.
const resourceServer = { audience, scope: "read write", accessTokenFormat: "jwt", jwt: { sign: { alg: "ES256" } } };
const resourceIndicators = { defaultResource: () => "urn:example:api", getResourceServerInfo: () => resourceServer };
const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });

const provider = new Provider(issuer, {
  clients: [client],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  ttl: { ClientCredentials: 900 },
  features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false }, resourceIndicators },
});

const server = createServer(provider.callback());
server.listen(0, "127.0.0.1", () => console.log(`listening http=127.0.0.1:${server.address().port}`));

// Issues a token, verifies it at the sidecar, refreshes it and revokes it, over TLS.
//
// Start the servers as ../README.md says. Then, in this folder:
//
//     npm install
//     node life-cycle.js localhost:7400 localhost:7410 ../local/cert.pem ../local/login.key

import { readFileSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const PROTO_DIR = fileURLToPath(new URL("../../proto", import.meta.url));
const TIMEOUT_MS = 30_000; // It must be longer than Revoke's wait.

if (process.argv.length !== 6) {
  console.error("usage: node life-cycle.js AUTHORITY SIDECAR CA_FILE API_KEY_FILE");
  process.exit(1);
}
const [authorityAddress, sidecarAddress, caFile, apiKeyFile] = process.argv.slice(2);

const protos = protoLoader.loadSync(["countersign/v1/token.proto", "countersign/v1/verifier.proto"], {
  includeDirs: [PROTO_DIR],
  defaults: true,
});
const { TokenService, VerifierService } = grpc.loadPackageDefinition(protos).countersign.v1;

const tls = grpc.credentials.createSsl(readFileSync(caFile));
const metadata = new grpc.Metadata();
metadata.set("authorization", `Bearer ${readFileSync(apiKeyFile, "utf8").trim()}`);
const apiKey = grpc.credentials.createFromMetadataGenerator((_, done) => done(null, metadata));
const authority = new TokenService(authorityAddress, grpc.credentials.combineChannelCredentials(tls, apiKey));
const sidecar = new VerifierService(sidecarAddress, tls);

function call(client, method, request) {
  return promisify(client[method]).call(client, request, { deadline: Date.now() + TIMEOUT_MS });
}

// What a service asks on each request. A bad token is an answer; treat a failed call as a refusal too.
async function verdict(token) {
  const { valid, claims, reason } = await call(sidecar, "Verify", { token, requiredScopes: ["read"] });
  return valid ? `accepted for ${claims.fields.sub.stringValue}` : `refused with ${reason}`;
}

// Your login service does this once it has checked who the user is.
let { tokens } = await call(authority, "Issue", { subject: "ann", audience: ["api"], scopes: ["read"] });
console.log("issued:", await verdict(tokens.accessToken));

// Keep the new refresh token: using the old one again later ends the session.
({ tokens } = await call(authority, "Refresh", { refreshToken: tokens.refreshToken }));
console.log("refreshed:", await verdict(tokens.accessToken));

// With `wait`, the answer says whether every sidecar now refuses the session's tokens.
const signOut = { sessionId: tokens.sessionId, reason: "signed out", wait: { seconds: 20 } };
const { confirmed } = await call(authority, "Revoke", signOut);
console.log(`revocation confirmed: ${confirmed}`);
console.log("revoked:", await verdict(tokens.accessToken));

authority.close();
sidecar.close();

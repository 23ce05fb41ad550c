// Takes an unmodified openid-client through every endpoint: node oauth.js ISSUER NAME API_KEY_FILE REFRESH_TOKEN
//
// The client needs the roles issuer and service, the scope `read`, and must own the refresh token's session.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import process from "node:process";
import * as client from "openid-client";

const [issuer, name, keyFile, refreshToken] = process.argv.slice(2);
const key = readFileSync(keyFile, "utf8").trim();

const byForm = await client.discovery(new URL(issuer), name, key);
const byHeader = await client.discovery(new URL(issuer), name, undefined, client.ClientSecretBasic(key), {
  algorithm: "oauth2",
});

for (const config of [byForm, byHeader]) {
  const own = await client.clientCredentialsGrant(config, { scope: "read" });
  assert.equal(own.refresh_token, undefined);
  const { active, sub, realm, scope } = await client.tokenIntrospection(config, own.access_token);
  assert.deepEqual({ active, sub, realm, scope }, { active: true, sub: name, realm: "clients", scope: "read" });
  await client.tokenRevocation(config, own.access_token);
  assert.deepEqual(await client.tokenIntrospection(config, own.access_token), { active: false });
  await client.tokenRevocation(config, own.access_token);
}

const next = await client.refreshTokenGrant(byForm, refreshToken);
assert.equal((await client.tokenIntrospection(byForm, next.access_token)).sub, "ann");
await client.tokenRevocation(byForm, next.refresh_token);
assert.equal((await client.tokenIntrospection(byForm, next.access_token)).active, false);
await assert.rejects(client.refreshTokenGrant(byForm, next.refresh_token), { error: "invalid_grant" });

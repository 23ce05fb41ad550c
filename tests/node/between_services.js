// An unmodified openid-client as a phone and as a service: between_services.js CHROMIUM ISSUER SERVICE PRIVATE_JWK
import assert from "node:assert/strict";
import * as client from "openid-client";
import { launch, openTab, signIn } from "./chromium.js";

const [chromium, issuer, service, jwk] = process.argv.slice(2);
const discover = (id, auth) =>
  client.discovery(new URL(issuer), id, undefined, auth, { execute: [client.allowInsecureRequests] });
const newKey = async (config, alg) => ({ DPoP: client.getDPoPHandle(config, await client.randomDPoPKeyPair(alg)) });

async function whoAmI(config, token, key) {
  const url = new URL("/orders?page=1", service);
  const reply = await client.fetchProtectedResource(config, token, url, "GET", undefined, undefined, key);
  return (await reply.json()).headers["x-auth-client"];
}

const refusedWith = (scheme, error) => (failure) =>
  failure.cause[0].scheme === scheme && failure.cause[0].parameters.error === error;

async function signInAsPhone(phone, key) {
  const pkceCodeVerifier = client.randomPKCECodeVerifier();
  const url = client.buildAuthorizationUrl(phone, {
    redirect_uri: `${service}/callback`,
    scope: "openid read",
    code_challenge: await client.calculatePKCECodeChallenge(pkceCodeVerifier),
    code_challenge_method: "S256",
    dpop_jkt: await key.DPoP.calculateThumbprint(),
  });
  const browser = await launch(chromium);
  const tab = await openTab(browser);
  await tab.goto(url.href);
  await signIn(tab, "ann@example.com");
  await tab.waitForURL(`${service}/callback?*`);
  const returned = new URL(tab.url());
  await browser.close();
  return client.authorizationCodeGrant(phone, returned, { pkceCodeVerifier }, undefined, key);
}

const phone = await discover("phone", client.None());
const phoneKey = await newKey(phone, "ES256");
const first = await signInAsPhone(phone, phoneKey);
await assert.rejects(client.refreshTokenGrant(phone, first.refresh_token), { error: "invalid_dpop_proof" });
const tokens = await client.refreshTokenGrant(phone, first.refresh_token, undefined, phoneKey);
assert.equal(tokens.token_type, "dpop");
await client.fetchUserInfo(phone, tokens.access_token, tokens.claims().sub, phoneKey);
assert.equal(await whoAmI(phone, tokens.access_token, phoneKey), "phone");
await assert.rejects(whoAmI(phone, tokens.access_token), refusedWith("bearer", "invalid_token"));

const signing = await crypto.subtle.importKey("jwk", JSON.parse(jwk), { name: "ECDSA", namedCurve: "P-256" }, false, ["sign"]);
const orders = await discover("orders", client.PrivateKeyJwt(signing));
const own = await client.clientCredentialsGrant(orders, {}, await newKey(orders, "ES256"));
assert.equal((await client.tokenIntrospection(orders, own.access_token)).token_type, "DPoP");
await client.tokenRevocation(orders, own.access_token);

const trade = {
  subject_token: tokens.access_token,
  subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
  audience: "api",
  scope: "read",
};
let key, exchanged;
for (const alg of ["ES256", "ES384", "Ed25519", "RS256", "PS256"]) {
  key = await newKey(orders, alg);
  exchanged = await client.genericGrantRequest(orders, "urn:ietf:params:oauth:grant-type:token-exchange", trade, key);
  assert.equal(await whoAmI(orders, exchanged.access_token, key), "orders");
  await assert.rejects(whoAmI(orders, exchanged.access_token, phoneKey), refusedWith("dpop", "invalid_dpop_proof"));
}

await client.tokenRevocation(phone, tokens.refresh_token);
await assert.rejects(whoAmI(orders, exchanged.access_token, key), refusedWith("dpop", "invalid_token"));
console.log("done");

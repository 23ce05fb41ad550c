// A user signs out at a real oidc-provider, which tells us: provider_logout.js CHROMIUM PORT LOGOUT_URL AUTH_URL
import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import Provider from "oidc-provider";
import * as client from "openid-client";
import { launch, openTab } from "./chromium.js";
import { signInUpstream } from "./upstream.js";

const [chromium, port, logoutUrl, authUrl] = process.argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const redirect_uri = `${issuer}/callback`;
const resource = "urn:example:api";

const registered = (client_id) => ({
  client_id,
  client_secret: "secret",
  token_endpoint_auth_method: "client_secret_post",
  redirect_uris: [redirect_uri],
  backchannel_logout_uri: logoutUrl,
  backchannel_logout_session_required: client_id === "by-session",
});
const provider = new Provider(issuer, {
  clients: ["by-session", "by-subject"].map(registered),
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  pkce: { required: () => false },
  // A busy machine could miss its default.
  httpOptions: () => ({ signal: AbortSignal.timeout(30_000) }),
  features: {
    backchannelLogout: { enabled: true },
    resourceIndicators: {
      getResourceServerInfo: () => ({ audience: "api", scope: "read", accessTokenFormat: "jwt" }),
    },
  },
});
provider.on("backchannel.error", (_, error) => assert.fail(error));
const server = provider.listen(Number(port), "127.0.0.1");
await once(server, "listening");
const browser = await launch(chromium);

async function signIn(id, name) {
  const execute = [client.allowInsecureRequests];
  const config = await client.discovery(new URL(issuer), id, "secret", undefined, { execute });
  const tab = await openTab(browser);
  await tab.goto(client.buildAuthorizationUrl(config, { redirect_uri, resource, scope: "openid read" }).href);
  await signInUpstream(tab, name);
  await tab.waitForURL(`${redirect_uri}?*`);
  const tokens = await client.authorizationCodeGrant(config, new URL(tab.url()), {}, { resource });
  const status = async () => (await fetch(authUrl, { headers: { authorization: `Bearer ${tokens.access_token}` } })).status;
  // Until the authority has fetched the keys.
  while ((await status()) !== 200) await setTimeout(50);
  async function signOut() {
    await tab.goto(client.buildEndSessionUrl(config).href);
    await tab.getByRole("button", { name: "Yes, sign me out" }).click();
    await tab.waitForURL("**/session/end/success*");
  }
  return { status, signOut };
}

const ann = await signIn("by-session", "ann");
const bob = await signIn("by-subject", "bob");
await ann.signOut();
assert.deepEqual([await ann.status(), await bob.status()], [401, 200]);
await bob.signOut();
assert.equal(await bob.status(), 401);

await browser.close();
server.close();
console.log("done");

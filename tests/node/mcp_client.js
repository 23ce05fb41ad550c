// The MCP SDK's client, given only a server's URL. It prints the subject that a tool sees, and goes on calling it until it
// is refused. Usage: mcp_client.js CHROMIUM URL [DOCUMENT_URL]
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout } from "node:timers/promises";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { heading, launch, openTab, register } from "./chromium.js";

const [executablePath, url, clientMetadataUrl] = process.argv.slice(2);
const callback = createServer((_, response) => response.end("You can close this tab.")).listen(0, "127.0.0.1");
await once(callback, "listening");
const redirectUrl = `http://127.0.0.1:${callback.address().port}/callback`;

// The SDK leaves storage and the browser to its user.
const kept = {};
const authProvider = {
  redirectUrl,
  clientMetadataUrl,
  clientMetadata: { client_name: "Example client", redirect_uris: [redirectUrl], token_endpoint_auth_method: "none" },
  clientInformation: () => kept.client,
  saveClientInformation: (client) => void (kept.client = client),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => void (kept.tokens = tokens),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
  redirectToAuthorization: (page) => void (kept.page = page.href),
  invalidateCredentials: (what) => void delete kept[what],
};
const transport = () => new StreamableHTTPClientTransport(new URL(url), { authProvider });
const client = new Client({ name: "example", version: "1.0.0" });

const first = transport();
await assert.rejects(client.connect(first), UnauthorizedError);
const browser = await launch(executablePath);
const tab = await openTab(browser);
await tab.goto(kept.page);
await register(tab, "ann@example.com");
await heading(tab, "Allow Example client");
assert.match(await tab.locator("main").innerText(), /has not checked.*tools.*You will be sent to .*127\.0\.0\.1/s);
if (process.env.SCREENSHOTS) await tab.screenshot({ path: `${process.env.SCREENSHOTS}/outside-consent.png` });
await tab.getByRole("button", { name: "Allow" }).click();
await tab.waitForURL(`${redirectUrl}?*`);
await first.finishAuth(new URL(tab.url()).searchParams.get("code"));
await browser.close();
assert.equal(kept.client.client_id.startsWith("https://"), Boolean(clientMetadataUrl));

await client.connect(transport());
const whoami = async () => (await client.callTool({ name: "whoami" })).content[0].text;
// A token that is refused makes it refresh.
kept.tokens.access_token = "stale";
console.log(await whoami());

async function keepCalling() {
  for (;;) await setTimeout(50, await whoami());
}
await assert.rejects(keepCalling, UnauthorizedError);
console.log("cut off");
process.exit();

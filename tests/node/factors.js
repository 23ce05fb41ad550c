// Second factors and another provider, with each page checked as in pages.js. bob@example.com must need a factor.
// Usage: factors.js CHROMIUM ISSUER PORT_FOR_THE_PROVIDER
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { heading, launch, openTab, register, signIn } from "./chromium.js";
import { inspect } from "./inspect.js";
import { signInUpstream, startUpstream } from "./upstream.js";

const [executablePath, issuer, port] = process.argv.slice(2);
const upstream = await startUpstream(port, `${issuer}/account/callback/corp`);
const browser = await launch(executablePath);
const tab = await openTab(browser);
const { check, troubles } = inspect(tab, issuer);
const press = (name) => tab.getByRole("button", { name }).first().click();
const follow = (name) => tab.getByRole("link", { name }).click();
const says = (role, words) => tab.getByRole(role).getByText(words).waitFor();

async function startAfresh() {
  await tab.context().clearCookies();
  await tab.goto(`${issuer}/account`);
}

// Returns what makes the code of a time.
async function scan() {
  const folder = mkdtempSync(`${tmpdir()}/qr`);
  await tab.getByRole("img", { name: "QR code" }).screenshot({ path: `${folder}/qr.png`, caret: "initial" });
  const uri = execFileSync("zbarimg", ["--quiet", "--raw", "--nodbus", `${folder}/qr.png`], { encoding: "utf8" });
  rmSync(folder, { recursive: true });
  const secret = new URL(uri).searchParams.get("secret");
  return (time) => execFileSync("oathtool", ["--totp", "-b", "--now", time, secret], { encoding: "utf8" }).trim();
}

const devtools = await tab.context().newCDPSession(tab);
await devtools.send("WebAuthn.enable");
await devtools.send("WebAuthn.addVirtualAuthenticator", {
  options: { protocol: "ctap2", transport: "internal", hasResidentKey: true, hasUserVerification: true, isUserVerified: true },
});

// An app, and then a passkey.
await startAfresh();
await check("sign-in-ways", "Sign in");
await register(tab, "ann@example.com");
await press("Add an authenticator app");
await check("add-app", "Add an authenticator app");
const codeAt = await scan();
await tab.getByLabel("The code that it then shows").fill(codeAt("now"));
await press("Turn on");
await check("recovery-codes", "Save your recovery codes");
await follow("I have saved them");
await press("Add a passkey");
await check("add-passkey", "Add a passkey");
await tab.getByLabel("A name for it").fill("<b>Laptop</b>");
await press("Make a passkey");
await says("status", "are saved");
await press("Add a passkey");
await press("Make a passkey");
await says("alert", "already");

await startAfresh();
await press("Use a passkey");
await heading(tab, "Your account");
await startAfresh();
await signIn(tab, "ann@example.com");
await check("second-factor", "Confirm that it is you");
await press("Use a passkey");
await heading(tab, "Your account");

// A linked provider still leaves the second factor to give.
await press("Link Corp");
await signInUpstream(tab, "ann");
await says("status", "can now sign in");
await check("account-factors", "Your account");
await startAfresh();
await press("Continue with Corp");
await signInUpstream(tab, "ann");
await tab.getByLabel("Code from your authenticator app").fill(codeAt("now + 30 seconds"));
await press("Continue");
await tab.getByText("ann@example.com").first().waitFor();
await press("Unlink");
await says("status", "no longer");

// A first sign-in makes an account, which keeps its only way in. Proving oneself again is done at the provider.
await startAfresh();
await press("Continue with Corp");
await signInUpstream(tab, "carol");
await press("Unlink");
await says("alert", "last way");
await tab.goto(`${issuer}/account/sign-in`);
await press("Continue with Corp");
await signInUpstream(tab, "carol", false);
await heading(tab, "Your account");

await startAfresh();
await signIn(tab, "bob@example.com");
await check("choose-factor", "Add a second factor");
await press("Add a passkey");
await press("Make a passkey");
await follow("I have saved them");
await heading(tab, "Your account");

await browser.close();
upstream.close();
assert.deepEqual(troubles, []);
console.log("done");

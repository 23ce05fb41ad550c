// Signs in to an application, refreshes and signs out, with no script on any page. Prints each access token.
// The application's page /private/ shows `EMAIL TOKEN`. Usage: sign_in.js CHROMIUM URL ISSUER REFRESH_PATH SIGN_OUT_PATH
import assert from "node:assert/strict";
import { heading, launch, openTab, signIn } from "./chromium.js";

const [executablePath, site, issuer, refreshPath, signOutPath] = process.argv.slice(2);
const browser = await launch(executablePath);
const tab = await openTab(browser, { javaScriptEnabled: false });

async function shownToken() {
  await tab.waitForURL(`${site}/private/`);
  const [email, token] = (await tab.locator("body").innerText()).trim().split(" ");
  assert.equal(email, "ann@example.com");
  console.log(token);
  return token;
}

// From the application's own site, so that our cookie must come along on a cross-site visit.
async function enter() {
  await tab.goto(`${site}/`);
  await tab.getByRole("link", { name: "Enter" }).click();
}

await enter();
await signIn(tab, "ann@example.com");
const first = await shownToken();

await tab.goto(site + refreshPath.replace("TOKEN", first));
assert.notEqual(await shownToken(), first);

// The application forgets the user, and the authority does not.
await tab.context().clearCookies({ domain: "localhost" });
await enter();
await shownToken();

await tab.goto(site + signOutPath);
await tab.waitForURL((url) => url.origin === site && url.pathname === "/");
await enter();
await heading(tab, "Sign in");

// The other way round: only the back channel can tell the application of this one.
if (process.env.BACK_CHANNEL) {
  await signIn(tab, "ann@example.com");
  await shownToken();
  await tab.goto(`${issuer}/account`);
  await tab.getByRole("button", { name: "Sign out everywhere" }).click();
  await heading(tab, "You are signed out");
  do await tab.goto(`${site}/private/`);
  while (tab.url().startsWith(site));
  await heading(tab, "Sign in");
}
await browser.close();

// Uses a site that a sidecar guards, whose service answers with the request that it got.
// Usage: site.js CHROMIUM URL ISSUER SECONDS, where SECONDS is how long to go on using it.
import assert from "node:assert/strict";
import { heading, launch, openTab, signIn } from "./chromium.js";

const [executablePath, site, issuer, seconds] = process.argv.slice(2);
const browser = await launch(executablePath);
const tab = await openTab(browser);
const context = tab.context();
await context.addCookies([{ name: "theme", value: "dark", url: site }]);

async function seenAt(page, path) {
  await page.waitForURL(site + path);
  const seen = JSON.parse(await page.locator("body").innerText());
  assert.equal(seen.target, path);
  assert.equal(seen.headers.cookie, "theme=dark");
  assert.ok(seen.headers["x-auth-subject"]);
  return seen.headers["x-auth-session"];
}

function fetched(method) {
  return tab.evaluate(async (method) => {
    const reply = await fetch("/data", { method });
    return reply.ok ? (await reply.json()).headers["x-auth-session"] : reply.status;
  }, method);
}

// Two tabs begin, and the later one finishes first.
const other = await context.newPage();
await other.goto(`${site}/other`);
await tab.goto(`${site}/notes?q=a%20b&page=2`);
await signIn(tab, "ann@example.com");
const session = await seenAt(tab, "/notes?q=a%20b&page=2");
await signIn(other, "ann@example.com");
assert.equal(await seenAt(other, "/other"), session);

const end = Date.now() + seconds * 1000;
while (Date.now() < end) {
  assert.deepEqual(await Promise.all([fetched("GET"), fetched("POST")]), [session, session]);
  await tab.waitForTimeout(200);
}

const copied = await context.cookies(site);
await other.goto(`${site}/_countersign/sign-out`);
await heading(other, "You are signed out");
assert.equal(await fetched("GET"), 401);
await context.addCookies(copied);
assert.equal(await fetched("GET"), 401);

// The dead cookie is no obstacle to signing in again.
await tab.reload();
await signIn(tab, "ann@example.com");
assert.notEqual(await seenAt(tab, "/notes?q=a%20b&page=2"), session);

await other.goto(`${issuer}/account`);
await other.getByRole("button", { name: "Sign out everywhere" }).click();
await heading(other, "You are signed out");
assert.equal(await fetched("GET"), 401);
await browser.close();
console.log("done");

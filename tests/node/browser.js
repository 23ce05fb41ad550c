// Drives examples/browser, and prints each step that passes. Usage: browser.js CHROMIUM PAGE_URL AUTHORITY_URL
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { launch } from "./chromium.js";

const [executablePath, site, authority] = process.argv.slice(2);
const routes = `${authority}/api/auth`;
const browser = await launch(executablePath);
const context = await browser.newContext();
context.setDefaultTimeout(60_000);
const elsewhere = createServer((_, response) => response.setHeader("content-type", "text/html").end("<p>Elsewhere"));
await once(elsewhere.listen(0, "127.0.0.1"), "listening");

async function open(url) {
  const tab = await context.newPage();
  await tab.goto(url);
  return tab;
}

async function press(tab, name) {
  await tab.getByRole("button", { name }).click();
  return tab.locator("output:not(:empty)").textContent();
}

async function submit(tab, name) {
  await tab.getByLabel("Email").fill("ann@example.com");
  await tab.getByLabel("Password").fill("plum-orbit-ladder-93");
  assert.equal(await press(tab, name), "Signed in as ann@example.com");
}

// Holds each tab's refresh back until all have asked.
async function refreshAtOnce(tabs) {
  const held = [];
  await context.route(`${routes}/refresh`, async (route) => {
    if (held.push(route) === tabs.length) await Promise.all(held.map((each) => each.continue()));
  });
  const shown = await Promise.all(tabs.map((tab) => press(tab, "Refresh")));
  await context.unroute(`${routes}/refresh`);
  return shown;
}

// Submits a form, which needs no permission from CORS, and returns the status of the answer.
async function postForm(tab, action) {
  const answer = tab.waitForResponse(action);
  await tab.evaluate((action) => {
    const frame = Object.assign(document.createElement("iframe"), { name: action });
    const form = Object.assign(document.createElement("form"), { action, method: "post", target: action });
    document.body.append(frame, form);
    form.submit();
  }, action);
  return (await answer).status();
}

const cookie = async (name) => (await context.cookies()).find((each) => each.name === name)?.value;

try {
  const first = await open(site);
  assert.match(await press(first, "Call the service"), /^UNAUTHORIZED/);
  const registered = first.waitForResponse((reply) => reply.url().endsWith("/register") && reply.status() === 200);
  await submit(first, "Register");
  const { user, tokens } = await (await registered).json();
  let visits = 0;
  const visit = async (tab) => assert.equal(await press(tab, "Call the service"), `Visit ${++visits} by ${user.id}`);
  await visit(first);
  console.log("registered and called the service");

  assert.deepEqual(Object.keys(tokens), ["expiresIn"]);
  const jar = await context.cookies();
  assert.deepEqual(
    jar.map(({ name, path, httpOnly, secure, sameSite }) => `${name} ${path} ${httpOnly && secure} ${sameSite}`).sort(),
    [
      "access_token / true Strict",
      "refresh_token /api/auth/logout true Strict",
      "refresh_token /api/auth/refresh true Strict",
      "refresh_token /api/auth/switch-organization true Strict",
    ],
  );
  assert.equal(await first.evaluate(() => document.cookie), "");
  console.log("no token reaches a script");

  const second = await open(site);
  for (let round = 0; round < 2; round++) {
    const before = await cookie("refresh_token");
    for (const shown of await refreshAtOnce([first, second])) assert.match(shown, /^Refreshed/);
    assert.notEqual(await cookie("refresh_token"), before);
    await visit(second);
  }
  // As when it has expired.
  await context.clearCookies({ name: "access_token" });
  await visit(first);
  console.log("refreshed from two tabs at once");

  // The browser sends the cookies from another port, which is the same site, and not from another host.
  const held = await cookie("refresh_token");
  for (const [host, atTheService] of [["127.0.0.1", 403], ["localhost", 401]]) {
    const other = await open(`http://${host}:${elsewhere.address().port}`);
    assert.equal(await postForm(other, `${site}/api/visits`), atTheService);
    assert.equal(await postForm(other, `${routes}/logout`), 403);
    assert.equal(await postForm(other, `${routes}/refresh`), 403);
    const read = (url) => fetch(url, { credentials: "include" }).then(() => "read", () => "blocked");
    assert.equal(await other.evaluate(read, `${routes}/me`), "blocked");
    await other.close();
  }
  assert.equal(await cookie("refresh_token"), held);
  await visit(first);
  console.log("other origins cannot act");

  const copied = await context.cookies();
  assert.equal(await press(first, "Sign out"), "Signed out");
  assert.deepEqual(await context.cookies(), []);
  assert.match(await press(second, "Call the service"), /^UNAUTHORIZED/);
  await context.addCookies(copied);
  assert.match(await press(second, "Refresh"), /^TOKEN_REVOKED/);
  // A sign-out waits only two seconds for the sidecar, which a busy machine can overrun.
  while (!(await press(second, "Call the service")).startsWith("TOKEN_REVOKED")) visits++;
  await submit(second, "Sign in");
  await visit(first);
  console.log("refused after signing out");
} finally {
  elsewhere.close();
  await browser.close();
}

// What a page of another origin can do with a sidecar, and what becomes of a cookie when `cookie_domain` changes.
// Usage: origins.js CHROMIUM PAGE_PORT PROXY_PORT TOKEN HOST_ONLY_PORT DOMAIN_PORT
import assert from "node:assert/strict";
import { chromium } from "playwright-core";

const [executablePath, pagePort, proxyPort, token, ...authorities] = process.argv.slice(2);
const browser = await chromium.launch({
  executablePath,
  args: [
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP *.shop.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
const proxy = `127.0.0.1:${proxyPort}`;

try {
  const context = await browser.newContext();
  const tab = await context.newPage();
  const refusal = (url) =>
    fetch(url, { credentials: "include" }).then(
      (reply) => `${reply.status} ${reply.headers.get("www-authenticate")}`,
      () => "network error",
    );
  await tab.goto(`http://other.shop.localhost:${pagePort}`);
  assert.equal(await tab.evaluate(refusal, `http://${proxy}/`), "network error");
  await tab.goto(`http://app.shop.localhost:${pagePort}`);
  assert.equal(await tab.evaluate(refusal, `http://${proxy}/`), '401 Bearer realm="countersign"');

  const firstEvent = (url) =>
    new Promise((resolve) => {
      const source = new window.EventSource(url);
      source.onmessage = source.onerror = (event) => (source.close(), resolve(event.data ?? "refused"));
    });
  assert.equal(await tab.evaluate(firstEvent, `http://${proxy}/events?a=1`), "refused");
  assert.equal(await tab.evaluate(firstEvent, `http://${proxy}/events?access_token=${token}&a=1`), "ann /events?a=1");

  // Both authorities are on one host, and cookies do not go by port.
  const body = JSON.stringify({ email: "ann@example.com", password: "plum-orbit-ladder-93" });
  const call = ([route, body]) => fetch(`/api/auth/${route}`, body && { method: "post", body }).then((reply) => reply.status);
  for (const [at, port] of [...authorities, authorities[0]].entries()) {
    await tab.goto(`http://auth.shop.localhost:${port}/healthz`);
    assert.equal(await tab.evaluate(call, [at < 2 ? "register" : "login", body]), 200);
    assert.equal((await context.cookies()).filter(({ name }) => name === "access_token").length, 1);
    assert.equal(await tab.evaluate(call, ["me"]), 200);
  }
} finally {
  await browser.close();
}

// A service behind a sidecar: it checks no token, and believes `x-auth-subject`.
// Usage: node service.mjs [PORT [URL of the authority's HTTP port]]
import { readFileSync } from "node:fs";
import { createServer } from "node:http";

const [port = "8000", authority = "http://127.0.0.1:7401"] = process.argv.slice(2);
const read = (name) => readFileSync(new URL(name, import.meta.url), "utf8");
const visits = new Map();

function answer({ method, url, headers }) {
  if (url === "/") return [200, "text/html; charset=utf-8", read("index.html").replace("{authority}", authority)];
  if (url === "/page.js") return [200, "text/javascript", read("page.js")];
  if (url !== "/api/visits" || method !== "POST") return [404, "text/plain", "not found\n"];
  const user = headers["x-auth-subject"];
  visits.set(user, (visits.get(user) ?? 0) + 1);
  return [200, "application/json", JSON.stringify({ user, visits: visits.get(user) })];
}

createServer((request, response) => {
  const [status, type, body] = answer(request);
  response.writeHead(status, { "content-type": type, "content-security-policy": "frame-ancestors 'none'" }).end(body);
}).listen(Number(port), "127.0.0.1", () => console.log(`listening on 127.0.0.1:${port}`));

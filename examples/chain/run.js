// Starts an authority and three services on free ports, and shows one Revoke stopping a call in the last.
//
// With both programs on the PATH: node run.js

import { execFile, spawn } from "node:child_process";
import { EventEmitter, on, once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import process from "node:process";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { billing, call, ledger, orders } from "./services.js";

const cwd = mkdtempSync(`${tmpdir()}/chain-`);
const FREE = "127.0.0.1:0";
const programs = [];
process.on("exit", () => {
  for (const program of programs) program.kill("SIGKILL");
  rmSync(cwd, { recursive: true, maxRetries: 5 });
});
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

// Returns a function that gives a listener's URL, once the program has logged `ready`.
async function start(line, ready) {
  const [name, ...flags] = `${line} --grpc-listen ${FREE} --http-listen ${FREE}`.split(" ");
  const program = spawn(name, flags, { cwd, stdio: ["ignore", "ignore", "pipe"] });
  programs.push(program);
  let log = "";
  for await (const entry of createInterface(program.stderr)) {
    log += `${entry}\n`;
    if (log.includes("listening") && log.includes(ready)) {
      return (listener) => `http://${log.match(`listening.* ${listener}=(\\S+)`)[1]}`;
    }
  }
  throw new Error(log);
}

const authority = await start("countersign serve --data-dir data --issuer http://localhost", "listening");

async function countersign(line) {
  const flags = `${line} --json --authority ${authority("grpc")} --api-key-file data/admin.key`;
  const { stdout } = await promisify(execFile)("countersign", flags.split(" "), { cwd });
  return JSON.parse(stdout);
}

// Returns the URL of the service's sidecar.
async function serve(name, handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  await countersign(`client create ${name}-sidecar --role verifier --audience ${name} --out ${name}.key`);
  const link = `--authority ${authority("grpc")} --api-key-file ${name}.key --audience ${name}`;
  const proxy = `--upstream http://127.0.0.1:${server.address().port} --proxy-listen ${FREE}`;
  const sidecar = await start(`countersign-sidecar --config sidecar.toml ${link} ${proxy}`, "current");
  return sidecar("proxy");
}

async function exchanger(name, next) {
  const made = await countersign(`client create ${name} --role exchanger --exchange-from ${name} --exchange-to ${next}`);
  return { authority: authority("http"), name, key: made.api_key };
}

writeFileSync(`${cwd}/sidecar.toml`, '[claim_headers]\n"x-auth-actor" = "act"\n');
const events = new EventEmitter();
const lines = on(events, "line");
const printNextLine = async () => console.log((await lines.next()).value[0]);

const ledgerUrl = await serve("ledger", ledger);
const say = (line) => events.emit("line", line);
const billingUrl = await serve("billing", billing(await exchanger("billing", "ledger"), ledgerUrl, say));
const ordersUrl = await serve("orders", orders(await exchanger("orders", "billing"), billingUrl));

const ann = await countersign("token issue --subject ann --audience orders --scope order --scope bill --scope record");
const reply = await call(ordersUrl, ann.access_token);
console.log(`orders: answered ${reply.status}`);
await printNextLine();

const { confirmed } = await countersign(`token revoke ${ann.access_token} --wait 20s`);
console.log(`revoked the token that ann sent to orders; confirmed: ${confirmed}`);
await printNextLine();
process.exit(0);

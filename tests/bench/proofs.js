// Prints lines of a bound token and a new DPoP proof: node proofs.js AUTHORITY API_KEY_FILE URL COUNT
import { createHash, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import process from "node:process";

const HOLDERS = 100;
const [authority, keyFile, htu, count] = process.argv.slice(2);
const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
const hash = (text) => createHash("sha256").update(text).digest("base64url");

async function newHolder(_, number) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const { crv, kty, x, y } = publicKey.export({ format: "jwk" });
  const jwk = { crv, kty, x, y };
  const reply = await fetch(`http://${authority}/countersign.v1.TokenService/Issue`, {
    method: "POST",
    headers: { authorization: `Bearer ${readFileSync(keyFile, "utf8").trim()}`, "content-type": "application/json" },
    body: JSON.stringify({ subject: `user-${number}`, audience: ["api"], dpopKeyThumbprint: hash(JSON.stringify(jwk)) }),
  });
  const token = (await reply.json()).tokens.accessToken;
  return { token, ath: hash(token), key: privateKey, header: encode({ typ: "dpop+jwt", alg: "ES256", jwk }) };
}

const holders = await Promise.all(Array.from({ length: HOLDERS }, newHolder));
const lines = [];
for (let number = 0; number < Number(count); number++) {
  const { token, ath, key, header } = holders[number % HOLDERS];
  const signed = `${header}.${encode({ jti: randomUUID(), htm: "GET", htu, iat: Math.floor(Date.now() / 1000), ath })}`;
  const signature = sign("sha256", Buffer.from(signed), { key, dsaEncoding: "ieee-p1363" });
  lines.push(`${token} ${signed}.${signature.toString("base64url")}`);
}
console.log(lines.join("\n"));

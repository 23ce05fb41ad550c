// Calls the authority and a sidecar with Connect's own client, in each of its forms.
// Usage: node connect.js DESCRIPTORS AUTHORITY_URL SIDECAR_URL API_KEY_FILE
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";

const [descriptors, authority, sidecar, keyFile] = process.argv.slice(2);
const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, readFileSync(descriptors)));
const headers = { authorization: `Bearer ${readFileSync(keyFile, "utf8").trim()}` };
const options = { headers, timeoutMs: 60_000 };

for (const httpVersion of ["1.1", "2"]) {
  for (const useBinaryFormat of [false, true]) {
    const client = (name, baseUrl) =>
      createClient(
        registry.getService(`countersign.v1.${name}`),
        createConnectTransport({ baseUrl, httpVersion, useBinaryFormat }),
      );
    const tokens = client("TokenService", authority);
    const verifier = client("VerifierService", sidecar);

    const issued = await tokens.issue({ subject: "zoë", audience: ["api"], claims: { seats: 3 } }, options);
    const token = issued.tokens.accessToken;
    const { claims } = await verifier.verify({ token });
    assert.deepEqual([claims.sub, claims.seats], ["zoë", 3]);

    const revocation = { target: { case: "token", value: token }, wait: { seconds: 30n } };
    assert.equal((await tokens.revoke(revocation, options)).confirmed, true);
    assert.equal((await verifier.verify({ token })).reason, "TOKEN_REVOKED");

    await assert.rejects(tokens.issue({ subject: "ann" }), (error) => {
      assert.deepEqual([error.code, error.details[0].type], [Code.Unauthenticated, "google.rpc.ErrorInfo"]);
      return true;
    });
    console.log(`HTTP/${httpVersion}, ${useBinaryFormat ? "protobuf" : "JSON"}: ok`);
  }
}
// Its idle HTTP/2 connections would keep it running.
process.exit();

// A real OpenID provider whose users are whoever types a name, at corp.test.
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import Provider from "oidc-provider";

export async function startUpstream(port, redirectUri) {
  const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
  const provider = new Provider(`http://127.0.0.1:${port}`, {
    clients: [{ client_id: "us", client_secret: "a secret: with/signs+", redirect_uris: [redirectUri] }],
    jwks: { keys: [key] },
    claims: { email: ["email", "email_verified"], profile: ["name"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, email: `${sub}@corp.test`, email_verified: true }) }),
  });
  const server = provider.listen(Number(port), "127.0.0.1");
  await once(server, "listening");
  return server;
}

// On its own pages. It asks for consent only the first time.
export async function signInUpstream(tab, name, isFirst = true) {
  await tab.locator("[name=login]").fill(name);
  await tab.locator("[name=password]").fill("any");
  await tab.getByRole("button", { name: "Sign-in" }).click();
  if (isFirst) await tab.getByRole("button", { name: "Continue" }).click();
}

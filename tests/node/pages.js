// Opens and inspects every page but those of factors.js.
// Usage: pages.js CHROMIUM ISSUER CALLBACK RESET_LINK VERIFY_LINK
import assert from "node:assert/strict";
import { PASSWORD, launch, openTab, signIn } from "./chromium.js";
import { inspect } from "./inspect.js";

const [executablePath, issuer, callback, resetLink, verifyLink] = process.argv.slice(2);
const browser = await launch(executablePath);
const tab = await openTab(browser);
const { check, troubles } = inspect(tab, issuer);
const press = (name) => tab.getByRole("button", { name }).first().click();
const follow = (name) => tab.getByRole("link", { name }).click();
const request = (more) => {
  const usual = { response_type: "code", client_id: "notes", redirect_uri: callback, scope: "openid profile email notes:read" };
  return `${issuer}/oauth/authorize?${new URLSearchParams({ ...usual, ...more })}`;
};

await tab.goto(request({ redirect_uri: "https://elsewhere.example" }));
await check("bad-request", "You cannot sign in");
await tab.goto(`${issuer}/account/nowhere`);
await check("not-found", "Not found");
await tab.goto(resetLink);
await check("reset", "Choose a new password");
await tab.goto(`${resetLink}x`);
await check("dead-link", "This link does not work");
await tab.goto(verifyLink);
await check("verify", "Verify your address");

await tab.goto(request());
await check("sign-in", "Sign in");
await follow("Forgot your password?");
await check("forgot", "Reset your password");
await tab.getByLabel("Email address").fill("nobody@example.com");
await press("Send link");
await check("mail-sent", "Check your mail");
await follow("Back to sign in");
await follow("Create an account");
await check("register", "Create an account");
await tab.getByLabel("Email address").fill("carol@example.com");
await tab.getByLabel("Password").fill(PASSWORD);
// The second click comes while the first is on its way, and must not be answered with "it exists".
await tab.evaluate(() => {
  const button = document.querySelector("button");
  button.click();
  setTimeout(() => button.click(), 20);
});
await check("unverified", "Verify your address");
await follow("Continue to sign in");
await signIn(tab, "nobody@example.com");
await tab.getByRole("alert").waitFor();
await check("wrong-password", "Sign in");

await tab.goto(request());
await signIn(tab, "ann@example.com");
await check("organization", "Choose an organization");
await press("Acme");
await check("consent", "Allow Notes");
await press("Allow");
await tab.waitForURL(`${callback}?**`);
const redeem = { grant_type: "authorization_code", redirect_uri: callback, code: new URL(tab.url()).searchParams.get("code") };
const post = (path, form) => {
  const body = new URLSearchParams({ client_id: "notes", client_secret: process.env.CLIENT_SECRET, ...form });
  return fetch(issuer + path, { method: "POST", body }).then((reply) => reply.json());
};
assert.ok((await post("/oauth/token", redeem)).id_token);

// Our one script sends this form. Without it, the page stays.
await tab.goto(request({ response_mode: "form_post" }), { waitUntil: "commit" });
await tab.getByText("POST iss=").waitFor();
await tab.route("**/forms.js*", (route) => route.abort());
await tab.goto(request({ response_mode: "form_post" }));
await check("form-post", "Returning to the application");
await press("Continue");
await tab.getByText("POST iss=").waitFor();

const codes = await post("/oauth/device_authorization", { scope: "openid" });
await tab.goto(codes.verification_uri_complete);
await check("device-code", "Sign in a device");
await press("Continue");
await press("Acme");
await check("device-consent", "Allow Notes");
await press("Allow");
await check("device-done", "Your device is signed in");
await post("/oauth/token", { grant_type: "urn:ietf:params:oauth:grant-type:device_code", device_code: codes.device_code });

await follow("Go to your account");
await press("Save profile");
await tab.getByRole("status").waitFor();
await check("account", "Your account");
await tab.goto(`${issuer}/oauth/logout`);
await check("sign-out", "Sign out?");
await press("Sign out");
await check("signed-out", "You are signed out");
await browser.close();
assert.deepEqual(troubles, []);

// Uses the example application of `countersign dev`. Usage: newcomer.js CHROMIUM URL
import { heading, launch, openTab, register, signIn } from "./chromium.js";

const [executablePath, url] = process.argv.slice(2);
const browser = await launch(executablePath);
const tab = await openTab(browser, { javaScriptEnabled: false });

async function signOut() {
  await heading(tab, "You are signed in");
  await tab.getByText('"email": "ann@example.com"').waitFor();
  await tab.getByRole("button", { name: "Sign out" }).click();
  await heading(tab, "You are not signed in");
  console.log("signed in and out");
}

await tab.goto(url);
await tab.getByRole("link", { name: "Sign in" }).click();
await register(tab, "ann@example.com");
await signOut();

await tab.getByRole("link", { name: "Sign in" }).click();
await signIn(tab, "ann@example.com");
await signOut();
await browser.close();

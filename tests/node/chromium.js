import { chromium } from "playwright-core";

// A Chromium that can reach nothing but this machine.
export function launch(executablePath) {
  return chromium.launch({
    executablePath,
    args: [
      "--disable-background-networking",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
    ],
  });
}

export async function openTab(browser, options = {}) {
  const context = await browser.newContext(options);
  context.setDefaultTimeout(50_000);
  return context.newPage();
}

export const PASSWORD = "plum-orbit-ladder-93";

// By keyboard alone, which the focus must allow.
export async function signIn(tab, email) {
  await tab.locator("#email:focus").waitFor();
  await tab.keyboard.type(email);
  await tab.keyboard.press("Tab");
  await tab.keyboard.type(PASSWORD);
  await tab.keyboard.press("Enter");
}

// From the sign-in page.
export async function register(tab, email) {
  await tab.getByRole("link", { name: "Create an account" }).click();
  await heading(tab, "Create");
  await tab.getByLabel("Email address").fill(email);
  await tab.getByLabel("Password").fill(PASSWORD);
  await tab.getByRole("button", { name: "Create account" }).click();
}

export function heading(tab, name) {
  return tab.getByRole("heading", { name, level: 1 }).waitFor();
}

// Does what docs/web-sign-in.md tells its reader to. Usage: web_guide.js CHROMIUM URL
import { heading, launch, openTab, register } from "./chromium.js";

const [executablePath, site] = process.argv.slice(2);
const browser = await launch(executablePath);
const tab = await openTab(browser);
await tab.goto(site);
await register(tab, "ann@example.com");
await heading(tab, "Directory listing");
await tab.goto(`${site}_countersign/sign-out`);
await heading(tab, "You are signed out");
await tab.goto(site);
await heading(tab, "Sign in");
await browser.close();
console.log("done");

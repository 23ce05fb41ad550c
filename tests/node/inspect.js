// Has axe-core check a page, wide and light and then narrow and dark. With SCREENSHOTS set to a directory, it saves a
// picture of each.
import assert from "node:assert/strict";
import axe from "axe-core";
import { heading } from "./chromium.js";

const looks = [
  { name: "wide", viewport: { width: 1000, height: 720 }, colorScheme: "light" },
  { name: "narrow", viewport: { width: 320, height: 640 }, colorScheme: "dark" },
];

export function inspect(tab, issuer) {
  const troubles = [];
  tab.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && troubles.push(message.text()));
  tab.on("request", (request) => {
    const isByOurPage = tab.url().startsWith(issuer) && !request.isNavigationRequest();
    const isElsewhere = !request.url().startsWith(issuer) && !request.url().endsWith("favicon.ico");
    if (isByOurPage && isElsewhere) troubles.push(`it loads ${request.url()}`);
  });

  async function check(name, title) {
    await heading(tab, title);
    await tab.waitForLoadState();
    await tab.evaluate(axe.source);
    for (const { name: look, viewport, colorScheme } of looks) {
      await tab.setViewportSize(viewport);
      await tab.emulateMedia({ colorScheme });
      // It would fetch the style sheet again, which the policy forbids.
      const { violations, passes } = await tab.evaluate(() => window.axe.run({ preload: false }));
      assert.ok(passes.some((rule) => rule.id === "color-contrast"));
      for (const { id, nodes } of violations) troubles.push(`${name}, ${look}: ${id} at ${nodes[0].html}`);
      const width = await tab.evaluate(() => document.documentElement.scrollWidth);
      if (width > viewport.width) troubles.push(`${name}, ${look}: it is ${width} pixels wide`);
      if (process.env.SCREENSHOTS) {
        await tab.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${look}.png`, fullPage: true, caret: "initial" });
      }
    }
    console.log(name);
  }
  return { check, troubles };
}

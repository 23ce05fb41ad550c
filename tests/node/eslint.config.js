import js from "@eslint/js";
import globals from "globals";

// Run from the repository's root, as `npm run lint` does.
const page = "examples/browser/page.js";

export default [
  js.configs.recommended,
  { ignores: [page], languageOptions: { globals: globals.nodeBuiltin } },
  { files: [page, "tests/node/browser.js", "tests/node/origins.js", "tests/node/pages.js"], languageOptions: { globals: globals.browser } },
];

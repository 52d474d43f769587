// Run from the folder `web`, so that it reaches the tests too.

import js from "@eslint/js";
import globals from "globals";
import typescript from "typescript-eslint";

export default typescript.config(
  { ignores: ["package/dist", "package/engine", "tests/project"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-eval": "error", "no-var": "error", "prefer-const": "error" } },
  {
    files: ["package/src/**/*.ts"],
    extends: typescript.configs.recommendedTypeChecked,
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    // A function is also made async so that bad input rejects its promise and does not throw.
    rules: { "@typescript-eslint/require-await": "off" },
  },
  {
    files: ["tests/**/*.{ts,tsx}"],
    extends: typescript.configs.recommended,
    rules: { "@typescript-eslint/no-unused-expressions": "off" },
  },
  { files: ["**/*.js"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
  // The test page defines these for the functions that tests run in it.
  { files: ["tests/**/*.js"], languageOptions: { globals: { synclane: false, replica: false, notes: false } } },
);

import js from "@eslint/js";
import ts from "typescript-eslint";

// The type checker finds undefined names.
export default ts.config(js.configs.recommended, ts.configs.recommended, { rules: { "no-undef": "off" } });

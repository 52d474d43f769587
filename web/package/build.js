// Makes dist/ from src/ and from the WebAssembly module that scripts/build-web has put in engine/.

import { execFileSync } from "node:child_process";
import { copyFileSync, existsSync, readFileSync, rmSync } from "node:fs";
import { build } from "esbuild";

if (!existsSync("engine/synclane_bg.wasm")) {
  console.error("The WebAssembly module is missing from engine/. Run scripts/build-web, which builds all.");
  process.exit(1);
}
rmSync("dist", { recursive: true, force: true });

// Each entry point is one file that imports no other. So the worker also works where a bundler merely copies it.
await build({
  entryPoints: ["src/index.ts", "src/node.ts", "src/react.ts", "src/worker.ts"],
  outdir: "dist",
  bundle: true,
  format: "esm",
  target: "es2022",
  minifyWhitespace: true,
  minifySyntax: true,
  sourcemap: true,
  tsconfigRaw: {},
  external: ["react", "synclane", "node:*"],
  alias: { "synclane-engine": "./engine/synclane.js" },
  define: { PACKAGE_VERSION: JSON.stringify(JSON.parse(readFileSync("package.json", "utf8")).version) },
  logLevel: "warning",
});
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: "inherit" });

copyFileSync("engine/synclane_bg.wasm", "dist/synclane.wasm");
for (const license of ["LICENSE-MIT", "LICENSE-APACHE"]) copyFileSync(`../../${license}`, `dist/${license}`);

#!/usr/bin/env node
// Adds Synclane to a Convex project. It changes no file that is already there.

import { copyFileSync, existsSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** For each file, what the project's own version of it must contain. */
const FILES = [
  { name: "synclane", needs: "synclane", line: "export what synclane() gives" },
  { name: "schema", needs: "synclaneTables", line: "add ...synclaneTables to defineSchema({ })" },
  { name: "crons", needs: "scheduleCompaction", line: "call scheduleCompaction(crons)" },
];

const [command, folder = "convex", ...extra] = process.argv.slice(2);
if (command !== "init" || extra.length > 0) {
  console.error("usage: synclane-convex init [FOLDER]   (the functions folder; `convex` by default)");
  process.exit(2);
}

mkdirSync(folder, { recursive: true });
for (const { name, needs, line } of FILES) {
  const own = [`${name}.ts`, `${name}.js`].map((file) => join(folder, file)).find((path) => existsSync(path));
  if (own === undefined) {
    const path = join(folder, `${name}.ts`);
    copyFileSync(new URL(`../template/${name}.ts`, import.meta.url), path);
    console.log(`wrote ${path}`);
  } else if (!readFileSync(own, "utf8").includes(needs)) {
    console.log(`to do in ${own}: import { ${needs} } from "synclane-convex" and ${line}`);
  }
}

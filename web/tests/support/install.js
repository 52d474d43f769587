// Makes the folder `project`: a new copy of the application in `app`, with the packed tarball installed by npm.
// All tests use the package from there. The project finds its other dependencies in the folder above it.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import { project } from "./project.js";

const tarball = process.env.SYNCLANE_TARBALL;
assert(tarball, "Name the package in SYNCLANE_TARBALL. The last line that scripts/build-web prints is its path.");

rmSync(project, { recursive: true, force: true });
cpSync(new URL("../app", import.meta.url), project, { recursive: true });
const install = ["install", "--offline", "--no-audit", "--no-fund", "--prefix", project];
execFileSync("npm", [...install, resolve(process.env.INIT_CWD ?? ".", tarball)], { stdio: "inherit" });

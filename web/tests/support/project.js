// Where install.js puts the application and the package.

import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const project = fileURLToPath(new URL("../project", import.meta.url));
export const dist = join(project, "node_modules", "synclane", "dist");

/** The package as the project's own code gets it under Node.js. */
export function importPackage() {
  return import("../project/src/server.js");
}

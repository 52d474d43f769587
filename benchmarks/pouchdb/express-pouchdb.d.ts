declare module "express-pouchdb" {
  import type { Server } from "node:http";

  export default function serve(
    databases: unknown,
    options: { mode: "minimumForPouchDB" },
  ): { listen(port: number, host: string, listening: () => void): Server };
}

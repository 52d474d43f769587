import { table } from "synclane";
import { z } from "zod";

export const schema = {
  notes: table(z.object({ title: z.string(), done: z.boolean().default(false) }), { indexes: [["done"]] }),
  tags: table<{ name: string }>(),
  lists: table<{ owner: string; public?: boolean }>({
    realm: "own",
    grants: [
      { user: "owner", role: "owner" },
      { membersIf: "public", role: "viewer" },
    ],
    onDemand: true,
  }),
  todos: table<{ list: string }>({ references: { list: "lists" }, realm: { parent: "list" } }),
};

declare module "synclane/react" {
  interface Register {
    schema: typeof schema;
  }
}

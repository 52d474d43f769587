import { table } from "synclane";
import { z } from "zod";

export const schema = {
  notes: table(z.object({ title: z.string(), done: z.boolean().default(false) }), { indexes: [["done"]] }),
  tags: table<{ name: string }>(),
};

declare module "synclane/react" {
  interface Register {
    schema: typeof schema;
  }
}

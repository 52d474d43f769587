// An ordinary query of the application, over the table that the hooks keep filled.

import { type DataModelFromSchemaDefinition, type QueryBuilder, queryGeneric } from "convex/server";
import { ConvexError, v } from "convex/values";
import { roleOf } from "synclane-convex";
import type schema from "./schema.js";

// A Convex project imports this from "./_generated/server".
const query: QueryBuilder<DataModelFromSchemaDefinition<typeof schema>, "public"> = queryGeneric;

export const messages = query({
  args: { workspace: v.string(), thread: v.string() },
  handler: async (ctx, { workspace, thread }) => {
    const identity = await ctx.auth.getUserIdentity();
    if (!identity || !(await roleOf(ctx, workspace, identity.subject))) throw new ConvexError("no member");
    const found = await ctx.db
      .query("chatMessages")
      .withIndex("by_thread", (q) => q.eq("workspace", workspace).eq("threadKey", thread))
      .take(100);
    return found.map(({ key, body, author }) => ({ key, body, author }));
  },
});

import { defineSchema } from "convex/server";
import { v } from "convex/values";
import { mirrorTable, synclaneTables } from "synclane-convex";

export default defineSchema({
  ...synclaneTables,
  threads: mirrorTable({ title: v.string() }),
  chatMessages: mirrorTable({
    threadKey: v.string(),
    position: v.number(),
    body: v.string(),
    author: v.optional(v.string()),
  }).index("by_thread", ["workspace", "threadKey", "position"]),
});

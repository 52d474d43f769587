import { defineSchema } from "convex/server";
import { synclaneTables } from "synclane-convex";

export default defineSchema({ ...synclaneTables });

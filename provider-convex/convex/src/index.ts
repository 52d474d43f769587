// An application checks this source with its own settings, which may name an older library.
/// <reference lib="es2022" />

export { type Functions, synclane } from "./functions.js";
export { scheduleCompaction } from "./maintenance.js";
export { mirror, mirrorTable } from "./mirror.js";
export type { SyncSchema } from "./model/schema.js";
export type { Policy, Role } from "./model/types.js";
export type { AppliedRecord, JsonRecord, Options, TableHooks } from "./settings.js";
export { removeMember, roleOf, setMember } from "./storage/members.js";
export type { Retention } from "./storage/retention.js";
export { synclaneTables } from "./storage/tables.js";

import { decodeHistory, type State } from "../merge/record.js";
import { type Grantee, granteeId, noAccess } from "../model/access.js";
import { checkAtMost, MIB } from "../model/limits.js";
import { firstVersion } from "../model/realm.js";
import type { Schema } from "../model/schema.js";
import { byteLength } from "../model/text.js";
import { type Change, idOf, keyOf } from "../model/types.js";
import { Grants } from "../plan/grants.js";
import { ACCESS_COST, findAccess, saveAccess, type StoredAccess } from "./access.js";
import { Budget, type Cost, sizeOf } from "./budget.js";
import { commit } from "./commits.js";
import { linkSize, relink } from "./links.js";
import type { Doc, MutationCtx, Workspace } from "./tables.js";

/** A document holds 1 MiB, of which 64 KiB are left for ids, the stamp and links. */
const MAX_RECORD_TEXT_BYTES = MIB - (64 << 10);

/** Caches the records and grants that one transaction has read, and writes their changes. */
export class Records {
  readonly budget = new Budget();
  readonly states = new Map<string, State>();
  readonly grants: Grants;
  private readonly stored = new Map<string, { document: Doc<"synclaneRecords">; size: number } | null>();
  private readonly reserved = new Set<string>();
  private readonly storedAccess = new Map<string, StoredAccess | null>();
  private readonly reservedAccess = new Set<string>();

  constructor(
    readonly ctx: MutationCtx,
    readonly workspace: Workspace,
    readonly schema: Schema,
  ) {
    this.grants = new Grants(schema);
  }

  /** Reads the records that have not been read, and gives their ids. */
  async load(ids: string[]): Promise<string[]> {
    const missing = [...new Set(ids)].filter((id) => !this.stored.has(id));
    await this.readInBatches(missing, async (id) => {
      const { table, key } = keyOf(id);
      const document = await this.ctx.db
        .query("synclaneRecords")
        .withIndex("by_key", (q) => q.eq("workspace", this.workspace.workspace).eq("table", table).eq("key", key))
        .first();
      const size = sizeOf(document);
      this.stored.set(id, document && { document, size });
      if (document) {
        const { payload, stamp, version, project, realm, history } = document;
        this.states.set(id, { payload, stamp, version, project, realm, history: decodeHistory(history, document) });
      }
      return size;
    });
    return missing;
  }

  /** Reads the entries of the index of grants that have not been read. */
  async loadAccess(grantees: Grantee[]): Promise<void> {
    const missing = grantees.filter((grantee) => !this.grants.entry(grantee));
    const distinct = new Map(missing.map((grantee) => [granteeId(grantee), grantee]));
    await this.readInBatches([...distinct.values()], (grantee) => this.readAccess(grantee));
  }

  /**
   * Runs `lookUp`, which returns the bytes that it read, for each item. It runs as many at once as the
   * budget allows.
   */
  async readInBatches<T>(items: T[], lookUp: (item: T) => Promise<number>): Promise<void> {
    for (let done = 0; done < items.length;) {
      const batch = items.slice(done, done + this.budget.maxConcurrentReads);
      this.budget.spend({ ranges: batch.length });
      for (const bytesRead of await Promise.all(batch.map(lookUp))) this.budget.charge({ bytesRead });
      done += batch.length;
    }
  }

  /** The cost of moving the stored change of `id` to `synclaneSuperseded`, or zero if that is reserved already. */
  costToReplace(id: string): Pick<Cost, "ranges" | "documentsWritten" | "bytesRead" | "bytesWritten"> {
    const size = this.reserved.has(id) ? 0 : (this.stored.get(id)?.size ?? 0);
    return { ranges: Math.sign(size), documentsWritten: Math.sign(size), bytesRead: size, bytesWritten: size };
  }

  /** Sets aside room to store `change` and its `state`. Throws `OverBudget`, or a refusal if no document holds it. */
  reserve(change: Change, state: State): void {
    const [id, { payload = "", changedFields = "", replaced = "" }] = [idOf(change), change];
    const texts = [payload, JSON.stringify(state.history), changedFields, replaced];
    const bytes = texts.reduce((sum, text) => sum + byteLength(text), 0);
    // A record that follows its parent grows by a few bytes only, and a later step could not refuse it.
    if (state.history.written === undefined) {
      checkAtMost("the record, with the names and writers of its fields,", bytes, MAX_RECORD_TEXT_BYTES, "bytes");
    }
    const parents = this.schema.parents(change.table, change.payload);
    const linkBytes = parents.reduce((sum, parent) => sum + linkSize(this.workspace.workspace, parent, id), 0);
    const cost = this.costToReplace(id);
    cost.documentsWritten += 1 + parents.length;
    cost.bytesWritten += bytes + linkBytes + 2560;
    if (change.leftRealm !== undefined) this.budget.spend({ documentsWritten: 1, bytesWritten: 2560 });
    this.reserveAccess(id, state);
    this.budget.spend(cost);
    this.reserved.add(id);
  }

  /** Appends `changes`, whose keys have their final `states`, to the log as one commit. */
  async append(changes: Change[]): Promise<void> {
    if (changes.length === 0) return;
    const { ctx, workspace } = this;
    const write = async (change: Change): Promise<void> => {
      const id = idOf(change);
      const row = { ...change, workspace: workspace.workspace, committedAt: Date.now() };
      const { version, table, key, project, group, committedAt, realm, leftRealm } = row;
      if (leftRealm !== undefined) {
        const move = { version, table, key, project, group, committedAt, realm, leftRealm };
        await ctx.db.insert("synclaneMoves", { ...move, workspace: workspace.workspace });
        workspace.lastMove = version;
      }
      const state = this.states.get(id);
      if (state?.version !== change.version) {
        await ctx.db.insert("synclaneSuperseded", row);
        return;
      }
      const old = this.stored.get(id)?.document;
      const parents = this.schema.parents(change.table, change.payload);
      const history = JSON.stringify(state.history);
      const record = {
        ...row,
        deleted: change.payload === undefined,
        history: history === "{}" ? undefined : history,
        links: await relink(ctx, this.budget, { ...row, links: old?.links ?? [] }, parents),
      };
      if (old) {
        await ctx.db.insert("synclaneSuperseded", asSuperseded(old));
        await ctx.db.replace("synclaneRecords", old._id, record);
      } else {
        await ctx.db.insert("synclaneRecords", record);
      }
    };
    for (const change of changes) await write(change);
    for (const grantee of this.grants.changed) {
      if (!this.grants.entry(grantee)) await this.readAccess(grantee);
      const entry = this.grants.entry(grantee) ?? noAccess(grantee);
      await saveAccess(ctx, workspace.workspace, this.storedAccess.get(granteeId(grantee)), entry);
    }
    await commit(ctx, workspace, workspace.head + changes.length);
  }

  /** Sets aside room to update the entries of the grants that `state` adds to the record `id`, or takes away. */
  private reserveAccess(id: string, state: State): void {
    const [before, after] = [this.grants.givenBy(id, this.states.get(id)), this.grants.givenBy(id, state)];
    if (JSON.stringify(before) === JSON.stringify(after)) return;
    for (const grantee of [...before, ...after]) {
      if (this.reservedAccess.has(granteeId(grantee))) continue;
      const isNew = this.isNew(grantee.realm);
      this.budget.spend(isNew ? { ...ACCESS_COST, ranges: 0 } : ACCESS_COST);
      this.reservedAccess.add(granteeId(grantee));
      if (isNew && !this.grants.entry(grantee)) this.grants.add(noAccess(grantee));
    }
  }

  /** Whether this transaction started `realm`, so that no entries are stored for it. */
  private isNew(realm: string): boolean {
    return (firstVersion(realm) ?? 0) > this.workspace.head;
  }

  /** Returns the bytes that it read. */
  private async readAccess(grantee: Grantee): Promise<number> {
    const found = this.isNew(grantee.realm) ? null : await findAccess(this.ctx, this.workspace.workspace, grantee);
    this.storedAccess.set(granteeId(grantee), found);
    this.grants.add(found ?? noAccess(grantee));
    return sizeOf(found);
  }
}

function asSuperseded(record: Doc<"synclaneRecords">): Omit<Doc<"synclaneSuperseded">, "_id" | "_creationTime"> {
  const { workspace, version, table, key, payload, stamp, project, group } = record;
  const { changedFields, committedAt, user, replaced, realm, leftRealm } = record;
  const more = { changedFields, committedAt, user, replaced, realm, leftRealm };
  return { workspace, version, table, key, payload, stamp, project, group, ...more };
}

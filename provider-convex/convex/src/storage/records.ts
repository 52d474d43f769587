import { decodeHistory, type State } from "../merge/record.js";
import { checkAtMost, MIB } from "../model/limits.js";
import type { Schema } from "../model/schema.js";
import { byteLength } from "../model/text.js";
import { type Change, idOf, keyOf } from "../model/types.js";
import { Budget, type Cost, sizeOf } from "./budget.js";
import { commit } from "./commits.js";
import { linkSize, relink } from "./links.js";
import type { Doc, MutationCtx, Workspace } from "./tables.js";

/** A document holds 1 MiB, of which 64 KiB are left for ids, the stamp and links. */
const MAX_RECORD_TEXT_BYTES = MIB - (64 << 10);

/** Caches the records that one transaction has read, and writes their changes to the log. */
export class Records {
  readonly budget = new Budget();
  readonly states = new Map<string, State>();
  private readonly stored = new Map<string, { document: Doc<"synclaneRecords">; size: number } | null>();
  private readonly reserved = new Set<string>();

  constructor(
    readonly ctx: MutationCtx,
    readonly workspace: Workspace,
    readonly schema: Schema,
  ) {}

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
        const { payload, stamp, version, project, history } = document;
        this.states.set(id, { payload, stamp, version, project, history: decodeHistory(history, document) });
      }
      return size;
    });
    return missing;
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
    checkAtMost("the record, with the names and writers of its fields,", bytes, MAX_RECORD_TEXT_BYTES, "bytes");
    const parents = this.schema.parents(change.table, change.payload);
    const linkBytes = parents.reduce((sum, parent) => sum + linkSize(this.workspace.workspace, parent, id), 0);
    const cost = this.costToReplace(id);
    cost.documentsWritten += 1 + parents.length;
    cost.bytesWritten += bytes + linkBytes + 2560;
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
    await commit(ctx, workspace, workspace.head + changes.length);
  }
}

function asSuperseded(record: Doc<"synclaneRecords">): Omit<Doc<"synclaneSuperseded">, "_id" | "_creationTime"> {
  const { workspace, version, table, key, payload, stamp, project, group, changedFields, committedAt, user, replaced } =
    record;
  return { workspace, version, table, key, payload, stamp, project, group, changedFields, committedAt, user, replaced };
}

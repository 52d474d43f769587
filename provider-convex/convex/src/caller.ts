import { invalid, quoted, SyncError } from "./model/errors.js";
import { checkId } from "./model/limits.js";
import type { Reader } from "./model/reader.js";
import { Schema } from "./model/schema.js";
import { type Role, ROLES } from "./model/types.js";
import type { Settings } from "./settings.js";
import { roleOf } from "./storage/members.js";
import type { QueryCtx } from "./storage/tables.js";

// Declared here so that an application needs no Node types to check this package.
declare const process: { env: Record<string, string | undefined> };

/** Who calls a public function: a signed-in user, or a server that has the deployment's credential. */
export class Caller {
  private constructor(
    private readonly ctx: QueryCtx,
    private readonly settings: Settings,
    /** None for a server. */
    readonly user: string | undefined,
  ) {}

  static async identify(ctx: QueryCtx, settings: Settings, key: string | undefined): Promise<Caller> {
    if (key !== undefined) {
      if (!isSecret(key, process.env.SYNCLANE_CONVEX_KEY?.trim() ?? "")) {
        throw new SyncError("unauthenticated", "the server credential is not the deployment's SYNCLANE_CONVEX_KEY");
      }
      return new Caller(ctx, settings, undefined);
    }
    const identity = await ctx.auth.getUserIdentity();
    if (!identity) throw new SyncError("unauthenticated", "the call has neither a token nor a server credential");
    const user = settings.userId(identity);
    // Only a server goes without a user, whatever the application's function gives.
    if (!user) throw new SyncError("unauthenticated", "the token names no user");
    checkId("userId", user);
    return new Caller(ctx, settings, user);
  }

  get isServer(): boolean {
    return this.user === undefined;
  }

  /** Refuses a user with less than the role `needed`. A server checks its own users. */
  async require(needed: Role, workspace: string): Promise<void> {
    if (this.user === undefined) return;
    const role = await roleOf(this.ctx, workspace, this.user);
    if (role === undefined) {
      throw new SyncError("forbidden", `${quoted(this.user)} is no member of the workspace ${quoted(workspace)}`);
    }
    if (ROLES.indexOf(role) < ROLES.indexOf(needed)) {
      throw new SyncError("forbidden", `this takes the role ${needed}, and ${quoted(this.user)} has the role ${role}`);
    }
  }

  /** The user whom a request is made for: the one that a server names, or the one signed in. */
  actingFor(named: string | undefined): string | undefined {
    if (this.user !== undefined && named !== undefined && named !== this.user) {
      throw new SyncError("wrong_user", `the request is of ${quoted(named)}, but ${quoted(this.user)} is signed in`);
    }
    return this.user ?? named;
  }

  /**
   * The schema that the caller may set: only a server may, and only where the functions
   * have none. Any other schema in a request must be that of the functions.
   */
  schemaIn(request: Reader): Schema | undefined {
    const [given, declared] = [request.maybe("object", "schema"), this.settings.schema];
    const schema = new Schema(given);
    if (this.isServer && !declared) return schema;
    if (given && schema.text !== declared?.text) {
      const theirs = declared ? `the Convex functions have ${declared.text}` : "the Convex functions have none";
      throw invalid(`the schema is ${schema.text}, but ${theirs}; give convex/synclane.ts the same schema`);
    }
    return undefined;
  }
}

/** Compares in a time that does not depend on where the two differ. */
function isSecret(given: string, secret: string): boolean {
  let difference = given.length ^ secret.length;
  for (let at = 0; at < secret.length; at++) difference |= given.charCodeAt(at) ^ secret.charCodeAt(at);
  return secret !== "" && difference === 0;
}

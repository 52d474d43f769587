import { attempt } from "../model/errors.js";
import { checkOperation } from "../model/limits.js";
import type { PushRequest } from "../model/requests.js";
import type { Schema } from "../model/schema.js";
import { covers, idOf, type Operation } from "../model/types.js";
import { outsideScope } from "./results.js";

/** Operations that commit together: a group, or one that has none. */
export type Unit = [Operation, ...Operation[]];

/**
 * Fills in each operation's policy and project, notes what is wrong with it whatever
 * is stored, and gathers the units. A group stands where its first operation does.
 */
export function unitsOf({ scope, ops }: PushRequest, schema: Schema): Unit[] {
  const units = new Map<string | Operation, Unit>();
  for (const op of ops) {
    op.policy ??= schema.policy(op.table);
    op.project ??= scope.project;
    const refusal = attempt(() => {
      checkOperation(op);
      schema.checkTable(op.table);
      return covers(scope, op.project) ? undefined : outsideScope(idOf(op));
    });
    op.refusal = refusal ?? op.refusal;
    const unit = units.get(op.group ?? op);
    if (unit) unit.push(op);
    else units.set(op.group ?? op, [op]);
  }
  return [...units.values()];
}

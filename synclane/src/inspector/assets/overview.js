// How sync stands, the chart of recent runs, and the subscriptions.

import { byId, element, setText, showList } from "./dom.js";
import { counted, number, time, words } from "./format.js";

/** @typedef {import("./api.js").Run} Run */

/** @param {import("./api.js").Overview} overview */
export function showOverview({ workspace, device, file, lag, status, runs, subscriptions, subscribed }) {
  document.title = `${workspace} · Synclane inspector`;
  setText(byId("identity"), `Workspace ${workspace} · ${file} · device ${device}`);
  setText(byId("connection"), status.connection);
  byId("connection").dataset.state = status.connection;
  setText(byId("synced"), status.syncedAt ? `Last synced ${time(status.syncedAt)}` : "Never synced");

  const { cursor, head, pending, failed, conflicts, missing } = status;
  const figures = { cursor, head, lag: head === undefined ? head : lag, pending, failed, "in-conflict": conflicts };
  for (const [id, value] of Object.entries(figures)) {
    setText(byId(id), value === undefined ? "–" : number(value));
    byId(id).classList.toggle("some", Boolean(value));
  }
  for (const [id, count] of Object.entries({ outbox: pending + failed + conflicts, conflicts, missing })) {
    setText(byId(`${id}-count`), count ? number(count) : "");
  }
  byId("missing-all").hidden = missing === 0;
  showList(byId("notices"), notices(status), ([tone, text]) => element("p", { class: `banner ${tone}` }, text));
  showRuns(runs);
  byId("subscriptions").hidden = subscribed === 0;
  const listed = subscribed > subscriptions.length ? `The first ${subscriptions.length} of ` : "";
  setText(byId("subscriptions-count"), listed + counted(subscribed, "realm"));
  showList(byId("subscriptions-items"), subscriptions, subscriptionItem);
}

/** @param {import("./api.js").Subscription} subscription */
function subscriptionItem({ table, key, until, loaded }) {
  const state = `${loaded ? "loaded" : "not loaded yet"}${until ? `, until ${time(until)}` : ""}`;
  return element("li", {}, `${table}/${key} `, element("span", { class: "muted" }, `(${state})`));
}

/**
 * @param {import("./api.js").Status} status
 * @returns {[tone: string, text: string][]}
 */
function notices({ connection, problem, missing, outboxFull, scan, head }) {
  /** @type {[string, string][]} */
  const all = [];
  if (problem) all.push(["bad", `Last problem (${words(problem.kind)}): ${problem.message}`]);
  if (problem?.kind === "unknown_server") {
    const flags = "--refill-server or --take-server-state";
    all.push(["bad", `Sync goes on if the right server returns. To accept this one, run synclane sync with ${flags}.`]);
  }
  if (connection === "stalled") all.push(["bad", "The process that syncs this replica shows no sign of life."]);
  if (missing) all.push(["bad", `The server has lost ${counted(missing, "record")} that this device has kept.`]);
  if (outboxFull) all.push(["bad", "The outbox is full. Writes are refused until some of it has gone."]);
  if (scan && head === undefined) all.push(["calm", "The first sync has not begun."]);
  else if (scan) {
    const progress = `${counted(scan.changes, "change")} read, at version ${number(scan.cursor)} of ${number(scan.head)}`;
    all.push(["calm", `Scanning the server (${words(scan.reason)}): ${progress}.`]);
  }
  return all;
}

/** @param {Run[]} runs */
function showRuns(runs) {
  const most = Math.max(1, ...runs.map((run) => run.pushed + run.pulled));
  byId("chart").replaceChildren(...runs.map((run) => bar(run, most)));

  const total = (/** @type {(run: Run) => number} */ of) => number(runs.reduce((sum, run) => sum + of(run), 0));
  const moved = `${total((run) => run.pushed)} pushed, ${total((run) => run.pulled)} pulled`;
  const cut = `${total((run) => (run.problem ? 1 : 0))} cut short`;
  byId("chart").setAttribute("aria-label", `${counted(runs.length, "run")}: ${moved}, ${cut}`);

  const last = runs.at(-1);
  setText(byId("last-run"), last ? `Latest, ${describe(last)}` : "No runs yet");
}

/**
 * Heights go by the square root, so that one large sync does not flatten all others.
 * @param {Run} run
 * @param {number} most
 */
function bar(run, most) {
  const stack = element("div", { class: "stack" });
  stack.style.height = `${100 * Math.sqrt((run.pushed + run.pulled) / most)}%`;
  for (const part of /** @type {const} */ (["pulled", "pushed"])) {
    if (run[part] > 0) stack.appendChild(element("div", { class: part })).style.flexGrow = String(run[part]);
  }
  const title = describe(run) + (run.problem ? `\n${run.problem.message}` : "");
  return element("div", { class: "run", title }, run.problem ? element("div", { class: "cut-short" }) : null, stack);
}

/** @param {Run} run */
function describe({ startedAt, endedAt, pushed, pulled, problem }) {
  const work = `${number(pushed)} pushed and ${number(pulled)} pulled in ${number(Math.max(endedAt - startedAt, 0))} ms`;
  return `${time(startedAt)}: ${work}${problem ? ", cut short" : ""}`;
}

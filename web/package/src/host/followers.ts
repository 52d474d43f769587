// Lets the other tabs find the leading worker and reach its server. Their messages do not pass through the leader's
// page, so a page that is busy holds up nobody else.

import { ignore } from "../async.js";
import { released } from "../locks.js";
import { type Names, privateChannel } from "../names.js";
import type { Notice, Port } from "../protocol.js";
import { randomId } from "../random.js";
import type { Server } from "./server.js";

export function serveFollowers(server: Server, names: Names): void {
  const leader = randomId();
  const notices: Port<Notice, Notice> = new BroadcastChannel(names.notices);
  notices.onmessage = ({ data }) => {
    if (data.type === "seek") {
      notices.postMessage({ type: "leader", leader });
    } else if (data.type === "join" && data.leader === leader) {
      const tab = new BroadcastChannel(privateChannel(leader, data.lock));
      server.add(tab).catch(ignore);
      released(data.lock).then(() => server.remove(tab), ignore);
    }
  };
  notices.postMessage({ type: "leader", leader });
}

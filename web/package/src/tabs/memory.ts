// Hosts a replica in the memory of this tab's own worker. No other tab can reach it.

import { namesOf } from "../names.js";
import type { Settings } from "../options.js";
import type { Client } from "../page/client.js";
import { deleted } from "../page/link.js";
import type { Notice, Port } from "../protocol.js";
import { EngineWorker } from "./engine-worker.js";

export async function hostInMemory({ link }: Client, settings: Settings): Promise<void> {
  const worker = new EngineWorker();
  const notices: Port<Notice, Notice> = new BroadcastChannel(namesOf(settings.name).notices);
  notices.onmessage = ({ data }) => data.type === "delete" && link.end(deleted());
  try {
    // A crash takes the records with it, so there is nothing to start again.
    const serving = worker.open(settings.engine).then((port) => {
      link.attach(port);
      return worker.failed;
    });
    await Promise.race([serving, link.ended]);
  } finally {
    notices.close();
    worker.terminate();
  }
}

import { openReplica } from "synclane";

export async function open() {
  const replica = await openReplica({ name: "bench", workspace: "bench" });
  const messages = replica.collection("messages");
  let stopWatching;
  return {
    watchFirst(limit, show) {
      stopWatching = messages.watchAll({ limit }).subscribe(({ data }) => data && show(data.map(({ value }) => value)));
    },
    stopWatching: () => stopWatching(),
    async firstSync(url) {
      await replica.connect({ url });
      for await (const status of replica.watchStatus()) {
        if (status.problem) throw new Error(status.problem.message);
        if (status.isSynced) return;
      }
    },
    put: (message) => messages.put(message.id, message),
    count: async () => (await replica.query("SELECT count(*) FROM messages").fetch())[0],
  };
}

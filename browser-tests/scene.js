// Replicas in the states that the inspector has to show.

import { execFileSync } from "node:child_process";
import { program } from "./support.js";

const NOTES = '[tables.notes]\non_conflict = "manual"\n[tables.tasks]\n';

/** A gateway and two devices. The gateway refuses the table `drafts`, which only the devices know. */
export async function devices(bench) {
  const serve = (schema, listen, backend = "sqlite:server.db") =>
    bench.serve(
      ...["synclane", "serve", "--no-auth", "--backend", backend],
      ...["--listen", listen, "--schema", schema],
    );
  const gateway = await serve(bench.file("server.toml", NOTES), "127.0.0.1:0");
  const schema = bench.file("device.toml", `${NOTES}[tables.drafts]\n`);
  const [laptop, phone] = await Promise.all(
    ["laptop", "phone"].map((name) => bench.device(name, gateway.url, "acme", "--schema", schema)),
  );
  /** Restarts the gateway so that it takes drafts. */
  const upgrade = async () => {
    await gateway.stop();
    await serve(schema, new URL(gateway.url).host);
  };
  /** Restarts the gateway on an empty backend. */
  const replace = async () => {
    await gateway.stop();
    await serve(schema, new URL(gateway.url).host, "sqlite:empty.db");
  };
  return { gateway, upgrade, replace, laptop, phone };
}

const CHANNELS = `
[tables.channels]
realm = "own"
grants = [{ user = "owner", role = "owner" }]
on_demand = true
[tables.messages]
references = { channel = "channels" }
realm = { parent = "channel" }
`;

/** A signed-in device whose user owns a channel with one message, which syncs on demand. */
export async function channelReader(bench) {
  const secret = ["--jwt-secret-file", bench.file("secret", "0123456789abcdef".repeat(2))];
  const schema = ["--schema", bench.file("channels.toml", CHANNELS)];
  const listen = ["--listen", "127.0.0.1:0"];
  const gateway = await bench.serve("synclane", "serve", "--open-workspace", "acme", ...listen, ...secret, ...schema);
  const token = execFileSync(program("synclane"), ["token", "--user", "ada", ...secret], { cwd: bench.dir });
  const device = await bench.device("laptop", gateway.url, "acme", ...schema);
  const sync = () => device.run("sync", "--token-file", bench.file("token", token));
  await device.run("put", "channels", "<b>general", '{"owner":"ada"}');
  await device.run("put", "messages", "hello", '{"channel":"<b>general"}');
  await sync();
  return { ...device, sync };
}

/** Leaves the laptop in conflict on a note. Each version is JSON text. */
export async function conflict({ laptop, phone }, key, { base, mine, theirs }) {
  await laptop.run("put", "notes", key, base);
  await laptop.run("sync");
  await phone.run("sync");
  await phone.run("patch", "notes", key, theirs);
  await phone.run("sync");
  await laptop.run("patch", "notes", key, mine);
  await laptop.run("sync");
}

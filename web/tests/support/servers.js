// The servers that tests put around the gateway, all on loopback.

import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { extname, join } from "node:path";
import { dist } from "./project.js";

const TYPES = { ".html": "text/html", ".js": "text/javascript", ".wasm": "application/wasm" };

/** Serves HTTP until the bench ends, and returns the origin. */
export async function serveHttp(bench, handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  bench.defer(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

/**
 * A web site with no special headers, and nothing cached. It serves the package's files, with a page that imports
 * them, or else the files of `folder`. A test can set `isDown` and `headers`, and replace a file in `replaced`.
 */
export async function serveSite(bench) {
  const site = { folder: undefined, isDown: false, headers: {}, replaced: new Map() };
  const testPage = {
    "/": {
      body: '<!doctype html><title>Test</title><script type="module" src="/page.js"></script>',
      type: "text/html",
    },
    "/page.js": { body: 'import * as synclane from "/index.js"; globalThis.synclane = synclane;' },
    "/elsewhere": { body: "<!doctype html><title>Elsewhere</title>", type: "text/html" },
  };
  const fileAt = (path) => {
    const file = join(site.folder ?? dist, path === "/" ? "index.html" : path);
    return existsSync(file) ? { body: readFileSync(file), type: TYPES[extname(file)] } : { status: 404, body: "" };
  };
  site.url = await serveHttp(bench, (request, response) => {
    if (site.isDown) return response.destroy();
    const path = new URL(request.url, site.url).pathname;
    const found = site.replaced.get(path) ?? (site.folder ? undefined : testPage[path]) ?? fileAt(path);
    const type = found.type ?? TYPES[extname(path)] ?? "text/plain";
    response.writeHead(found.status ?? 200, { "content-type": type, "cache-control": "no-cache", ...site.headers });
    response.end(found.body);
  });
  return site;
}

/** A way to the server at `target` that can be cut. */
export async function serveNetwork(bench, target) {
  const sockets = new Set();
  let isCut = false;
  const server = createTcpServer((near) => {
    if (isCut) return near.destroy();
    const far = connect(Number(new URL(target).port), "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.pipe(to);
      from.on("error", () => {}).on("close", () => (sockets.delete(from), to.destroy()));
    }
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const network = {
    url: `http://127.0.0.1:${server.address().port}`,
    cut() {
      isCut = true;
      for (const socket of sockets) socket.destroy();
    },
    restore: () => void (isCut = false),
  };
  bench.defer(() => (network.cut(), server.close()));
  return network;
}

// Serves the built page, and the messages in messages.jsonl for RxDB to replicate. It prints its URL.

import { readFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname } from "node:path";

const TYPES = { ".html": "text/html", ".js": "text/javascript", ".wasm": "application/wasm" };
const messages = readFileSync("messages.jsonl", "utf8").split("\n");

const server = createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://127.0.0.1");
  if (pathname === "/messages") {
    const [start, limit] = ["start", "limit"].map((name) => Number(searchParams.get(name)));
    response.writeHead(200, { "content-type": "application/json", "cache-control": "no-store" });
    return response.end(`[${messages.slice(start, start + limit)}]`);
  }
  const type = TYPES[extname(pathname)];
  const file = type && (await readFile(new URL(`dist${pathname}`, import.meta.url)).catch(() => undefined));
  if (!file) return response.writeHead(404).end();
  response.writeHead(200, { "content-type": type, "cache-control": "max-age=31536000, immutable" }).end(file);
});
server.listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}`));

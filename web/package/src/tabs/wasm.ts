// Fetches and compiles the WebAssembly module, once for each page. The browser compiles it off the page's thread.

import { messageOf, SynclaneError } from "../errors.js";
import { moduleUrl } from "./assets.js";

let compiled: Promise<WebAssembly.Module> | undefined;

export function loadModule(): Promise<WebAssembly.Module> {
  return (compiled ??= compile(moduleUrl()).catch((error) => {
    compiled = undefined;
    throw error;
  }));
}

async function compile(url: string): Promise<WebAssembly.Module> {
  const failure = (problem: string, cause?: unknown) => {
    const detail = cause === undefined ? "" : `: ${messageOf(cause)}`;
    return new SynclaneError("load", `the WebAssembly module at ${url} ${problem}${detail}`, { cause });
  };
  const response = await fetch(url).catch((error) => {
    throw failure("could not be fetched; check the network, and connect-src in the content security policy", error);
  });
  if (!response.ok) throw failure(`could not be fetched: the server answered ${response.status}`);
  const type = response.headers.get("content-type") ?? "";
  if (type.includes("html")) {
    throw failure(
      "is answered with a web page; the file is not deployed, or the server sends every path to the application",
    );
  }
  try {
    // Compiling while it downloads is faster, but browsers do that only for this content type.
    if (type === "application/wasm") return await WebAssembly.compileStreaming(response);
    return await WebAssembly.compile(await response.arrayBuffer());
  } catch (error) {
    if (/\bCSP\b|content.security.policy/i.test(messageOf(error))) {
      throw failure("is forbidden by the content security policy; add 'wasm-unsafe-eval' to its script-src", error);
    }
    throw failure("could not be compiled", error);
  }
}

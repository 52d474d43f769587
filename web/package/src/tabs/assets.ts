// Where the worker and the WebAssembly module are. Bundlers find both files by these very expressions.

const MODULE_IN_VITE_CACHE = /\/\.vite\/deps\/synclane\.wasm.*$/;

function bundledModuleUrl(): string {
  return new URL("./synclane.wasm", import.meta.url).href;
}

/**
 * Before version 8, Vite's dev server moves this code to node_modules/.vite/deps and leaves both files behind.
 * There, this gives the address of a file in the installed package.
 */
function leftBehind(file: string): string | undefined {
  const url = bundledModuleUrl();
  return MODULE_IN_VITE_CACHE.test(url) ? url.replace(MODULE_IN_VITE_CACHE, `/synclane/dist/${file}`) : undefined;
}

export function moduleUrl(): string {
  return leftBehind("synclane.wasm") ?? bundledModuleUrl();
}

export function newWorker(): Worker {
  const url = leftBehind("worker.js");
  if (url) return new Worker(url, { type: "module" });
  return new Worker(new URL("./worker.js", import.meta.url), { type: "module" });
}

// A module hook that has `convex-test` export its database class, for `indexed.ts`.

/** @type {import("node:module").LoadHook} */
export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  if (!url.endsWith("/convex-test/dist/index.js")) return loaded;
  const source = typeof loaded.source === "string" ? loaded.source : new TextDecoder().decode(loaded.source);
  return { ...loaded, source: `${source}\nexport { DatabaseFake };` };
}

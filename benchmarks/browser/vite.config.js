export default {
  root: "page",
  logLevel: "error",
  worker: { format: "es" },
  build: { outDir: "../dist", emptyOutDir: true },
};

// Opens the library that the address names, and shows a live list of 50 messages as an application would.

const PAGE_TIMER_MS = 4;
const libraries = {
  synclane: () => import("./synclane.js"),
  rxdb: () => import("./rxdb.js"),
};

async function start() {
  const { open } = await libraries[new URLSearchParams(location.search).get("library")]();
  const store = await open();
  const shownAt = await new Promise((resolve) =>
    store.watchFirst(50, (messages) => {
      const items = messages.map(({ text }) => Object.assign(document.createElement("li"), { textContent: text }));
      document.querySelector("ul").replaceChildren(...items);
      requestAnimationFrame(() => resolve(performance.now()));
    }),
  );
  return { store, shownAt };
}

async function messages(count) {
  const response = await fetch(`/messages?start=0&limit=${count}`);
  return response.json();
}

async function seconds(work) {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

async function expectCount(store, expected) {
  const count = await store.count();
  if (count !== expected) throw new Error(`${count} records are stored, not ${expected}`);
}

const started = location.search ? start() : undefined;

/** Each gives seconds. */
globalThis.jobs = {
  async firstSync(gateway, count) {
    const { store } = await started;
    // Browsers report only tasks of over 50 ms. The longest gap between ticks is an upper bound for any task.
    let [lastTick, longestGap] = [performance.now(), 0];
    const timer = setInterval(() => {
      longestGap = Math.max(longestGap, performance.now() - lastTick);
      lastTick = performance.now();
    }, PAGE_TIMER_MS);
    const took = await seconds(() => store.firstSync(gateway));
    clearInterval(timer);
    await expectCount(store, count);
    return [took, longestGap / 1000];
  },

  /** From the start of the navigation. */
  async firstQuery() {
    const { shownAt } = await started;
    if (document.querySelectorAll("li").length !== 50) throw new Error("the first result was not the stored one");
    return shownAt / 1000;
  },

  async writes(count) {
    const [{ store }, records] = await Promise.all([started, messages(count)]);
    store.stopWatching();
    const took = await seconds(async () => {
      for (const record of records) await store.put(record);
    });
    await expectCount(store, count);
    return took;
  },

  bareSqlite(count) {
    const worker = new Worker(new URL("./sqlite.js", import.meta.url), { type: "module" });
    worker.postMessage(count);
    return new Promise((resolve, reject) => {
      worker.onmessage = ({ data }) => (typeof data === "number" ? resolve(data) : reject(new Error(data)));
      worker.onerror = (event) => reject(new Error(event.message));
    });
  },
};

// The browser's events about the page and the network.

export interface PageListener {
  /** The page is about to be frozen, or to enter the back-forward cache. This may be called twice. */
  suspend(): void;
  /** It runs again. This may be called twice. */
  resume(): void;
}

/** There is no document if the application itself runs in a worker. */
function listen(target: EventTarget | undefined, type: string, signal: AbortSignal, listener: (event: Event) => void) {
  target?.addEventListener(type, listener, { signal });
}

export function followPage(listener: PageListener, signal: AbortSignal): void {
  listen(globalThis.document, "freeze", signal, () => listener.suspend());
  listen(globalThis.document, "resume", signal, () => listener.resume());
  // A page that is not kept loses its locks and its worker anyway.
  listen(globalThis, "pagehide", signal, (event) => (event as PageTransitionEvent).persisted && listener.suspend());
  listen(globalThis, "pageshow", signal, () => listener.resume());
}

/** Calls `listener` when sync should try at once: the network is back, or the user is. */
export function followNetwork(listener: () => void, signal: AbortSignal): void {
  listen(globalThis, "online", signal, listener);
  listen(globalThis.document, "visibilitychange", signal, () => document.visibilityState === "visible" && listener());
}

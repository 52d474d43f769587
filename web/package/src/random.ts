/** A random UUID. `crypto.randomUUID` would do, but pages that are not served securely lack it. */
export function randomId(): string {
  const digit = () => (crypto.getRandomValues(new Uint8Array(1))[0] ?? 0) % 16;
  return "xxxxxxxx-xxxx-4xxx-yxxx-xxxxxxxxxxxx".replace(/[xy]/g, (place) =>
    (place === "x" ? digit() : 8 + (digit() % 4)).toString(16),
  );
}

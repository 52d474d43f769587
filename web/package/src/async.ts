// Small tools for promises.

export function ignore(): void {}

export function sleep(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/** What `promise` gives, or `undefined` if it takes longer than this. */
export function within<T>(milliseconds: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), milliseconds);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Runs tasks one at a time, in the order in which they were added. */
export class Queue {
  #tail: Promise<void> = Promise.resolve();

  add<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.#tail.then(task);
    this.#tail = result.then(ignore, ignore);
    return result;
  }

  /** Resolves when the tasks that were added so far have ended, well or not. */
  drained(): Promise<void> {
    return this.#tail;
  }
}

/** Calls the application's listener. If that throws, the error is reported as uncaught and does not stop the caller. */
export function notify<T>(listener: (value: T) => void, value: T): void {
  try {
    listener(value);
  } catch (error) {
    queueMicrotask(() => {
      throw error;
    });
  }
}

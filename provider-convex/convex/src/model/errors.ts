/** The wire code of each kind of error that the functions raise. The kinds are those of `synclane-core`. */
const CODES = {
  invalid: "VALIDATION_ERROR",
  oversized: "OVERSIZED",
  unauthenticated: "UNAUTHORIZED",
  forbidden: "UNAUTHORIZED",
  wrong_user: "UNAUTHORIZED",
  history_diverged: "CONFLICT",
} as const;

export type ErrorKind = keyof typeof CODES;
export type ErrorCode = (typeof CODES)[ErrorKind];

/** A refusal of an operation or a call, with a message that the caller may see. */
export class SyncError extends Error {
  readonly kind: ErrorKind;

  constructor(kind: ErrorKind, message: string) {
    super(message);
    this.kind = kind;
  }

  get code(): ErrorCode {
    return CODES[this.kind];
  }
}

export function invalid(message: string): SyncError {
  return new SyncError("invalid", message);
}

/** The result of `work`, or its refusal. Any other error is a bug, and goes on up. */
export function attempt<T>(work: () => T): T | SyncError {
  try {
    return work();
  } catch (error) {
    if (error instanceof SyncError) return error;
    throw error;
  }
}

/** A caller's text, fit for a message. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 600 ? `${text.slice(0, 600)}…` : text);
}

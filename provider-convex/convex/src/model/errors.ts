/** The wire code of each kind of error that the functions raise. The kinds are those of `synclane-core`. */
const CODES = {
  invalid: "VALIDATION_ERROR",
  oversized: "OVERSIZED",
  unauthenticated: "UNAUTHORIZED",
  forbidden: "UNAUTHORIZED",
  wrong_user: "UNAUTHORIZED",
  history_diverged: "CONFLICT",
  not_found: "NOT_FOUND",
  unsupported: "NOT_FOUND",
  unavailable: "SERVER_ERROR",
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

/** Returns the result of `work`, or the `SyncError` that it throws. Any other error is a bug and is rethrown. */
export function catchRefusal<T>(work: () => T): T | SyncError {
  try {
    return work();
  } catch (error) {
    if (error instanceof SyncError) return error;
    throw error;
  }
}

/** Quotes and shortens a caller's text for use in an error message. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 600 ? `${text.slice(0, 600)}…` : text);
}

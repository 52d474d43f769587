// The names that a replica uses in the browser. Every version of the package must agree on them.

export const ROOT_DIRECTORY = "synclane";

export function namesOf(replica: string) {
  const encoded = encodeURIComponent(replica);
  const prefix = `synclane/${encoded}/`;
  return {
    /** The replica's directory inside `ROOT_DIRECTORY` in OPFS. */
    directory: `${encoded}.replica`,
    /** The channel that all tabs share. */
    notices: `${prefix}notices`,
    /** The lock that the leading tab's page holds. */
    leaderLock: `${prefix}leader`,
    /** The lock that its worker holds. A worker can outlive its page for a moment, and it can die before it. */
    workerLock: `${prefix}worker`,
    /** The start of the name of the lock that each tab holds while it has the replica open. */
    tabLocks: `${prefix}tab/`,
  };
}

export type Names = ReturnType<typeof namesOf>;

/** The channel between a leader and the tab that holds `lock`. */
export function privateChannel(leader: string, lock: string): string {
  return `${lock}/${leader}`;
}

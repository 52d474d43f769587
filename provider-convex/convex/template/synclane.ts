import { synclane } from "synclane-convex";

export const {
  info,
  head,
  pull,
  push,
  catchUp,
  reportCursor,
  role,
  members,
  setMember,
  removeMember,
  workspaces,
  compact,
  resume,
  sweep,
  sweepWorkspace,
} = synclane();

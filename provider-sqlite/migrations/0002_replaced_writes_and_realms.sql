-- Format 2.
--
-- From this format on, `records.history` also names the user of each write.

-- The concurrent writes that a change overwrote, as JSON. NULL if there are none.
ALTER TABLE log ADD COLUMN replaced TEXT;

-- Finds a user's devices, to cap them and to drop them with the member.
CREATE INDEX devices_by_owner ON devices (workspace, owner) WHERE owner IS NOT NULL;

-- Version 1 of the file. Times are Unix milliseconds.

CREATE TABLE queues (
    id   INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE
) STRICT;

-- The leases. A receiver has a row here only while it has messages in flight.
CREATE TABLE owners (
    id      INTEGER PRIMARY KEY,
    lease   INTEGER NOT NULL,
    renewed INTEGER NOT NULL
) STRICT;

CREATE TABLE messages (
    -- The place in the queue. A delayed message gets a new one when it is due.
    id          INTEGER PRIMARY KEY,
    queue       INTEGER NOT NULL,
    key         BLOB,
    -- ready:   may be lent now
    -- lent:    with `owner`, who knows it as `receipt`
    -- waiting: may be lent at `due`, and holds back its key until then
    -- behind:  another message of its key is in one of those three states
    -- delayed: joins the queue at `due`, and holds back nothing
    state       TEXT NOT NULL,
    due         INTEGER NOT NULL DEFAULT 0,
    owner       INTEGER,
    receipt     INTEGER,
    attempts    INTEGER NOT NULL DEFAULT 0,
    redelivered INTEGER NOT NULL DEFAULT 0,
    -- The crash guard's count.
    crashes     INTEGER NOT NULL DEFAULT 0,
    content     INTEGER NOT NULL,
    size        INTEGER NOT NULL,
    CHECK (CASE state
        WHEN 'lent' THEN owner IS NOT NULL
        WHEN 'behind' THEN owner IS NULL AND key IS NOT NULL
        ELSE owner IS NULL AND (state = 'ready' OR state = 'waiting' OR state = 'delayed')
    END)
) STRICT;

-- The fields that never change have their own table, so that a change of a message's state does not
-- rewrite them.
CREATE TABLE contents (
    id           INTEGER PRIMARY KEY,
    message_id   TEXT,
    op           TEXT,
    content_type TEXT,
    headers      BLOB NOT NULL,
    body         BLOB NOT NULL
) STRICT;

CREATE INDEX ready  ON messages (queue)             WHERE state = 'ready';
CREATE INDEX timers ON messages (queue, due)        WHERE state = 'waiting' OR state = 'delayed';
CREATE INDEX loans  ON messages (owner, receipt)    WHERE owner IS NOT NULL;
CREATE INDEX keys   ON messages (queue, key, state) WHERE key IS NOT NULL AND state <> 'delayed';

-- The rules that keep a queue moving are triggers, so that they also apply when someone deletes a
-- row by hand.
--
-- When all of a key's messages are 'behind', the oldest becomes 'ready' or 'waiting'. 'behind'
-- sorts before the other states, so one index seek tells whether they all are.
--
-- OR FAIL, here and in the frequent statements, saves SQLite from copying each page that a
-- statement changes. It keeps such copies to undo one statement, but the transport always rolls
-- back the whole transaction.

CREATE TRIGGER message_returned AFTER UPDATE OF state ON messages WHEN new.state = 'behind'
BEGIN
    UPDATE OR FAIL messages SET state = iif(due = 0, 'ready', 'waiting')
    WHERE id = (
        SELECT id FROM messages INDEXED BY keys
        WHERE queue = new.queue AND key = new.key AND state <> 'delayed' AND state = 'behind'
        ORDER BY id LIMIT 1
    ) AND NOT EXISTS (
        SELECT 1 FROM messages INDEXED BY keys
        WHERE queue = new.queue AND key = new.key AND state <> 'delayed' AND state > 'behind'
    );
END;

CREATE TRIGGER message_removed AFTER DELETE ON messages
BEGIN
    DELETE FROM contents WHERE id = old.content;
    UPDATE OR FAIL messages SET state = iif(due = 0, 'ready', 'waiting')
    WHERE old.key IS NOT NULL AND id = (
        SELECT id FROM messages INDEXED BY keys
        WHERE queue = old.queue AND key = old.key AND state <> 'delayed' AND state = 'behind'
        ORDER BY id LIMIT 1
    ) AND NOT EXISTS (
        SELECT 1 FROM messages INDEXED BY keys
        WHERE queue = old.queue AND key = old.key AND state <> 'delayed' AND state > 'behind'
    );
END;

CREATE TRIGGER owner_removed AFTER DELETE ON owners
BEGIN
    UPDATE messages
    SET state = iif(key IS NOT NULL, 'behind', iif(due = 0, 'ready', 'waiting')),
        owner = NULL, receipt = NULL, redelivered = 1
    WHERE owner = old.id;
END;

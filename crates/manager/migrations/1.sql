-- A migration that has been released is never edited: add the next one.

CREATE TABLE account (
    user TEXT NOT NULL,
    password_hash TEXT NOT NULL
) STRICT;

-- Folders of the store that no row owns. They are removed after each change, and at each start.
CREATE TABLE garbage (
    folder TEXT PRIMARY KEY
) STRICT;

CREATE TABLE files (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    hash TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    created INTEGER NOT NULL DEFAULT (unixepoch()),
    UNIQUE (hash, name)
) STRICT;

CREATE TRIGGER file_deleted AFTER DELETE ON files WHEN NOT EXISTS (SELECT 1 FROM files WHERE hash = old.hash) BEGIN
    INSERT INTO garbage VALUES ('files/' || old.hash);
END;

CREATE TABLE vms (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    kernel INTEGER REFERENCES files,
    initrd INTEGER REFERENCES files,
    append TEXT,
    disk INTEGER REFERENCES files,
    cdrom INTEGER REFERENCES files,
    memory_mib INTEGER NOT NULL,
    processors INTEGER NOT NULL,
    tablet INTEGER NOT NULL,
    network INTEGER NOT NULL,
    created INTEGER NOT NULL DEFAULT (unixepoch())
) STRICT;

CREATE TABLE snapshots (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    vm_id INTEGER NOT NULL REFERENCES vms ON DELETE CASCADE,
    name TEXT NOT NULL,
    created INTEGER NOT NULL DEFAULT (unixepoch()),
    UNIQUE (vm_id, name)
) STRICT;

CREATE TABLE live_snapshots (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    snapshot_id INTEGER NOT NULL REFERENCES snapshots ON DELETE CASCADE,
    name TEXT NOT NULL,
    folder TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    created INTEGER NOT NULL DEFAULT (unixepoch()),
    UNIQUE (snapshot_id, name)
) STRICT;

CREATE TRIGGER live_snapshot_deleted AFTER DELETE ON live_snapshots BEGIN
    INSERT INTO garbage VALUES ('live-snapshots/' || old.folder);
END;

CREATE TABLE sessions (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    snapshot_id INTEGER NOT NULL REFERENCES snapshots ON DELETE CASCADE,
    status TEXT NOT NULL,
    fail_reason TEXT,
    has_screen INTEGER NOT NULL DEFAULT 0,
    recording INTEGER NOT NULL DEFAULT 0,
    created INTEGER NOT NULL DEFAULT (unixepoch()),
    ended INTEGER
) STRICT;

CREATE INDEX sessions_by_snapshot ON sessions (snapshot_id);

-- The last output of sessions that have ended. `start` is the offset of its first byte.
CREATE TABLE consoles (
    session_id INTEGER PRIMARY KEY REFERENCES sessions ON DELETE CASCADE,
    start INTEGER NOT NULL,
    bytes BLOB NOT NULL
) STRICT;

CREATE TABLE scenarios (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    description TEXT NOT NULL,
    snapshot_id INTEGER REFERENCES snapshots,
    cdrom_mount_point TEXT,
    created INTEGER NOT NULL DEFAULT (unixepoch())
) STRICT;

CREATE INDEX scenarios_by_snapshot ON scenarios (snapshot_id);

CREATE TABLE input_files (
    scenario_id INTEGER NOT NULL REFERENCES scenarios ON DELETE CASCADE,
    place INTEGER NOT NULL,
    file_id INTEGER NOT NULL REFERENCES files,
    PRIMARY KEY (scenario_id, place)
) STRICT;

CREATE INDEX input_files_by_file ON input_files (file_id);

-- `name` is that of its folder too, and `info` is what `retake info --json` said.
CREATE TABLE records (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    session_id INTEGER REFERENCES sessions ON DELETE SET NULL,
    scenario_id INTEGER UNIQUE REFERENCES scenarios ON DELETE CASCADE,
    info TEXT NOT NULL,
    created INTEGER NOT NULL DEFAULT (unixepoch())
) STRICT;

CREATE INDEX records_by_session ON records (session_id);

CREATE TRIGGER record_deleted AFTER DELETE ON records BEGIN
    INSERT INTO garbage VALUES ('records/' || old.name);
END;

CREATE TRIGGER session_deleted BEFORE DELETE ON sessions BEGIN
    DELETE FROM records WHERE session_id = old.id AND scenario_id IS NULL;
END;

CREATE TABLE tasks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    type TEXT NOT NULL,
    name TEXT NOT NULL,
    session_id INTEGER REFERENCES sessions ON DELETE CASCADE,
    scenario_id INTEGER REFERENCES scenarios ON DELETE SET NULL,
    status TEXT NOT NULL,
    recorder_status TEXT,
    fail_reason TEXT,
    record_id INTEGER REFERENCES records ON DELETE SET NULL,
    progress REAL,
    created INTEGER NOT NULL DEFAULT (unixepoch()),
    ended INTEGER
) STRICT;

CREATE INDEX tasks_by_session ON tasks (session_id, ended);
CREATE INDEX tasks_by_scenario ON tasks (scenario_id);
CREATE INDEX tasks_by_record ON tasks (record_id);

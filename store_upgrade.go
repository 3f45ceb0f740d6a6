package main

// Making a database of the current format, new or from an older one, and what
// is still known of the older formats.

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	sqlite3 "modernc.org/sqlite/lib"
)

const format1Schema = `
PRAGMA application_id = 0x41757468;

CREATE TABLE events (
	seq       INTEGER PRIMARY KEY,
	timestamp INTEGER NOT NULL, -- Unix microseconds
	label     INTEGER NOT NULL, -- labels.id
	run       INTEGER NOT NULL, -- the start of the folded run_id's hash; 0 for none
	event_id  TEXT    NOT NULL,
	leaf      INTEGER NOT NULL, -- the start of the leaf hash, by which verify names an edited entry
	entry     TEXT    NOT NULL
);
CREATE INDEX events_by_time  ON events (timestamp);
CREATE INDEX events_by_label ON events (label, timestamp);
CREATE INDEX events_by_run   ON events (run, timestamp) WHERE run != 0;
CREATE INDEX events_by_id    ON events (event_id);

CREATE TABLE labels ( -- each combination once, folded; '' for null
	id           INTEGER PRIMARY KEY,
	event        TEXT NOT NULL,
	source       TEXT NOT NULL,
	identity     TEXT NOT NULL,
	principal_id TEXT NOT NULL,
	provider     TEXT NOT NULL,
	connection   TEXT NOT NULL,
	status       TEXT NOT NULL
);
CREATE INDEX labels_by_value ON labels (principal_id, identity, provider, connection, event, status, source);

CREATE TABLE head (
	id         INTEGER PRIMARY KEY CHECK (id = 1),
	checkpoint TEXT    NOT NULL,
	seq        INTEGER NOT NULL, -- of the last entry
	leaf       BLOB    NOT NULL, -- that entry's leaf hash
	edge       BLOB    NOT NULL  -- the tree's right edge before that leaf
);

CREATE TABLE principals (id TEXT PRIMARY KEY, name TEXT NOT NULL, role TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE identities (handle TEXT PRIMARY KEY, did TEXT NOT NULL, principal_id TEXT NOT NULL, revoked INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE tokens (hash BLOB PRIMARY KEY, id TEXT NOT NULL, handle TEXT NOT NULL, read_only INTEGER NOT NULL, expires INTEGER NOT NULL) WITHOUT ROWID`

// buildDatabase puts a database of the current format at path, with all that
// the one of an older format there holds. Format 0 is none.
//
// It builds a new file beside the old one, and renames it when it is whole and
// synced. So a kill or a full disk at any moment leaves the old one as it was.
func buildDatabase(path string, oldFormat int, progress func(entries int64)) (err error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	building := path + ".new"
	defer os.Remove(building)
	// SQLite would make it 0644. The WAL and its index copy its mode.
	if err := writeFile(building, "", os.Rename); err != nil {
		return err
	}
	err = fillDatabase(building, path, oldFormat, progress)
	if err == nil {
		err = syncFile(building)
	}
	if err == nil && oldFormat > 0 {
		err = awaitSoleUse(path)
	}
	if err == nil {
		err = os.Rename(building, path)
	}
	if code := sqliteCode(err); code == sqlite3.SQLITE_FULL || code == sqlite3.SQLITE_IOERR {
		err = fmt.Errorf("%w. It needs about as much free space as the database takes", err)
	}
	if err != nil && oldFormat > 0 {
		return fmt.Errorf("cannot upgrade %s to format %d: %w. The log is as it was", path, currentFormat, err)
	}
	return cmp.Or(err, syncFolder(filepath.Dir(path)))
}

func fillDatabase(path, oldPath string, oldFormat int, progress func(entries int64)) (err error) {
	ctx := context.Background()
	db, err := openDatabase(path, "mode=rw")
	if err != nil {
		return err
	}
	db.SetMaxOpenConns(1) // so that all statements share the settings and the transaction
	defer func() { err = cmp.Or(err, db.Close()) }()
	// Pages of 8 KiB waste half as much after their last entry as the usual 4.
	// auto_vacuum lets archive give space back. Neither can be changed later.
	_, err = db.Exec(`PRAGMA page_size = 8192; PRAGMA auto_vacuum = incremental; PRAGMA journal_mode = off; PRAGMA synchronous = off;
		PRAGMA cache_size = -16384; ` + schemas[currentFormat] + fmt.Sprint("; PRAGMA user_version = ", currentFormat))
	if err == nil && oldFormat > 0 {
		err = copyFormat1(ctx, newPreparedStatements(db), oldPath, progress)
	}
	if err != nil {
		return err
	}
	_, err = db.Exec(`PRAGMA journal_mode = wal`)
	return err
}

// copyFormat1 copies rows as they are, so whatever damage verify found in the
// entries, the head or the accounts, it still finds.
func copyFormat1(ctx context.Context, db *preparedStatements, oldPath string, progress func(entries int64)) error {
	if err := db.exec(`ATTACH ? AS old`, databaseURI(oldPath, "mode=ro")); err != nil {
		return err
	}
	err := db.exec(`BEGIN; INSERT INTO head SELECT * FROM old.head; INSERT INTO principals SELECT * FROM old.principals;
		INSERT INTO identities SELECT * FROM old.identities; INSERT INTO tokens SELECT * FROM old.tokens`)
	if err != nil {
		return err
	}
	var index entryIndex
	indexer := indexWriter{db, newEarlierCalls()}
	for after, copied := int64(math.MinInt64), int64(0); ; {
		const step = 10_000
		result, err := db.ExecContext(ctx, `INSERT INTO events SELECT seq, event_id, leaf, entry FROM old.events WHERE seq > ? ORDER BY seq LIMIT ?`, after, step)
		if err != nil {
			return err
		}
		if err := indexer.addStored(ctx, &index, after, maxSeq); err != nil {
			return err
		}
		rows, _ := result.RowsAffected()
		copied += rows
		progress(copied)
		if rows < step {
			break
		}
		if err := db.QueryRowContext(ctx, `SELECT max(seq) FROM main.events`).Scan(&after); err != nil {
			return err
		}
	}
	if err := copyAdditions(ctx, db); err != nil {
		return err
	}
	return db.exec(`COMMIT; DETACH old`)
}

// copyAdditions carries over the tables, views and indexes that a user has
// added. An index on a column that is gone cannot be, and is left behind.
func copyAdditions(ctx context.Context, db *preparedStatements) error {
	type addition struct{ kind, name, definition string }
	var additions []addition
	var a addition
	err := statement{text: `SELECT type, name, sql FROM old.sqlite_schema WHERE type != 'trigger' AND name NOT LIKE 'sqlite%'
		AND tbl_name != 'labels' AND name NOT IN (SELECT name FROM main.sqlite_schema)
		AND name NOT IN ('events_by_time', 'events_by_label', 'events_by_run') ORDER BY type != 'table'`}.each(ctx, db, func() error {
		additions = append(additions, a)
		return nil
	}, &a.kind, &a.name, &a.definition)
	for _, a := range additions {
		if a.kind == "table" {
			a.definition += fmt.Sprintf(`; INSERT INTO main."%s" SELECT * FROM old."%[1]s"`, strings.ReplaceAll(a.name, `"`, `""`))
		}
		if addErr := db.exec(a.definition); addErr != nil && a.kind == "table" {
			return fmt.Errorf("the table %s, which is not authsome's: %w", a.name, addErr)
		}
	}
	return err
}

// awaitSoleUse returns once no other program has the database open, and all of
// it is in its one file. The last connection to close copies the WAL in and
// removes it. A WAL that stayed would be taken for the new file's.
func awaitSoleUse(path string) error {
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		db, err := openDatabase(path, "mode=rw")
		if err != nil {
			return err
		}
		_, err = formatVersion(db)
		if err = errors.Join(err, db.Close()); err != nil || !exists(path+"-wal") {
			return err
		}
	}
	return errors.New("another program has it open; close that, and try again")
}

// checkFormat1Columns verifies what the first release's daemon finds entries by.
// The entries themselves have been checked.
func (c *databaseCheck) checkFormat1Columns(ctx context.Context) error {
	labelFields := fieldNames[:runField]
	var seq int64
	var text string
	var timestamp, run exact[int64]
	labels := make([]exact[string], len(labelFields))
	columns := []any{&seq, &text, &timestamp, &run}
	for i := range labels {
		columns = append(columns, &labels[i])
	}
	query := statement{text: `SELECT seq, entry, timestamp, run, ` + strings.Join(labelFields, ", ") +
		` FROM events LEFT JOIN labels ON labels.id = label AND typeof(label) = 'integer' ORDER BY seq`}
	return query.each(ctx, c.db, func() error {
		entry, _ := c.parser.parse(text)
		var wantedRun int64
		if id := entry.get("run_id").text; id != "" {
			wantedRun = hashStart(sha256.Sum256([]byte(fold(id)))) | 1
		}
		c.checkColumn(seq, "timestamp", timestamp.is(factsOf(entry).timestamp))
		c.checkColumn(seq, "run", run.is(wantedRun))
		for i, name := range labelFields {
			c.checkColumn(seq, "label ("+name+")", labels[i].is(fold(entry.get(name).text)))
		}
		return nil
	}, columns...)
}

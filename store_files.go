package main

// The writer's care of the database's files: noticing that they are no longer
// the ones it opened, keeping the WAL short, and naming what went wrong.

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	sqlite3 "modernc.org/sqlite/lib"
)

// walLimit is how many pages the WAL may hold before they are copied into the database.
const walLimit = 2000

var errDatabaseReplaced = errors.New("the database, its WAL or the lock was deleted or replaced while the daemon ran")

// databaseFiles are the files as the writer last left them. SQLite would go on
// committing to a deleted file, and every such entry would be lost.
type databaseFiles struct {
	path        string
	database    fs.FileInfo
	others      map[string]fs.FileInfo // by path
	overwritten bool
}

// watchFiles also watches the home's lock, if there is one. Once that is
// deleted a second daemon can start, and two would sign two histories.
func watchFiles(h home) (databaseFiles, error) {
	f := databaseFiles{path: h.database(), others: map[string]fs.FileInfo{}}
	target, err := filepath.EvalSymlinks(f.path) // SQLite puts the WAL beside a link's target
	if err != nil {
		return f, err
	}
	for _, path := range []string{target + "-wal", h.path(daemonLockFile)} {
		if info, err := identify(path); err == nil {
			f.others[path] = info
		}
	}
	f.database, err = identify(f.path)
	return f, err
}

func (w *writer) checkFiles() error {
	f := &w.files
	for path, info := range f.others {
		if !stillAt(path, info) {
			return errDatabaseReplaced
		}
	}
	database, err := os.Stat(f.path)
	if f.overwritten || err != nil || !os.SameFile(database, f.database) {
		return errDatabaseReplaced
	}
	if unmodified(f.database, database) {
		return nil
	}
	// Only trimWAL writes this file, so another process has. That may have been
	// a harmless checkpoint or touch, or cp putting another database in its place.
	if f.overwritten = !w.stillWhole(); f.overwritten {
		return errDatabaseReplaced
	}
	f.database = database
	return nil
}

// stillWhole reads the whole file on a new connection, which has no page cached.
// The head alone proves little: it is in the WAL, which a copy leaves in place.
func (w *writer) stillWhole() bool {
	db, err := openDatabase(w.files.path, "mode=ro")
	if err != nil {
		return false
	}
	defer db.Close()
	var verdict string
	var last int64
	stored, err := readHead(db)
	return err == nil && stored.checkpoint == w.head.checkpoint &&
		db.QueryRow(lastSeqQuery).Scan(&last) == nil && last >= w.head.seq &&
		db.QueryRow(`PRAGMA integrity_check(1)`).Scan(&verdict) == nil && verdict == "ok"
}

// trimWAL stands in for SQLite's own checkpoints, so that they come after the
// answers, and so that the writer knows when the database file changes. It
// never waits for a reader. After a fault it always runs, because a WAL that
// starts over needs no new room on a full disk.
func (w *writer) trimWAL(afterFault bool) {
	var busy, pages, copied int
	if err := w.walSize.QueryRow().Scan(&busy, &pages, &copied); err != nil || pages == copied || pages < walLimit && !afterFault {
		return
	}
	// The second pass gets the pages that a reader held back during the first.
	// An error leaves the pages in the WAL, where they are just as safe.
	w.exec(`PRAGMA wal_checkpoint(PASSIVE); PRAGMA wal_checkpoint(PASSIVE)`)
	if database, err := os.Stat(w.files.path); err == nil && os.SameFile(database, w.files.database) {
		w.files.database = database
	}
}

// explainFault words a failed commit for callers, who get no internal text.
func explainFault(cause error) *failure {
	if cause == nil {
		return nil
	}
	why := "its database failed; see the daemon's own log"
	switch code := sqliteCode(cause); {
	case errors.Is(cause, errDatabaseReplaced):
		why = "its database was deleted or replaced; restore it and restart the daemon"
	case code == sqlite3.SQLITE_FULL || code == sqlite3.SQLITE_IOERR:
		why = "its disk is full or failing; make room, then send it again"
	case code == sqlite3.SQLITE_BUSY:
		why = "another process has locked its database; send it again shortly"
	}
	return &failure{kind: unavailable, message: "the daemon cannot write: " + why}
}

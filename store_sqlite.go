package main

// Working with SQLite, whatever the schema: opening files, preparing and running
// statements, and noticing that a file was taken from under the daemon.

import (
	"context"
	"database/sql"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// openDatabase puts pragmas in the DSN, so that every pooled connection has
// them. temp_store keeps SQLite from writing outside the home.
func openDatabase(path, options string) (*sql.DB, error) {
	return sql.Open("sqlite", databaseURI(path, "_pragma=busy_timeout(2000)&_pragma=temp_store(memory)&"+options))
}

func databaseURI(path, options string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: options}
	return uri.String()
}

// readDatabase runs read on a database without changing or creating any file,
// whether or not another process has it open. read may run more than once.
func readDatabase(path string, read func(*sql.DB) error) error {
	with := func(options string) error {
		db, err := openDatabase(path, options)
		if err != nil {
			return err
		}
		defer db.Close()
		return read(db)
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	before, err := os.Stat(path)
	if err != nil {
		return err
	}
	if inWALMode(path) && !exists(path+"-wal") && !exists(path+"-journal") {
		// Even mode=ro would create a WAL. immutable does not, but it takes no
		// locks, so its result counts only if no writer came by meanwhile.
		err := with("mode=ro&immutable=1")
		if after, statErr := os.Stat(path); statErr == nil && unmodified(before, after) {
			return err
		}
	}
	if exists(path + "-shm") {
		// This leaves the WAL's index alone too. It fails if it meets a writer in
		// the middle of a commit, and then that file is being changed anyway.
		err := with("mode=ro&readonly_shm=1")
		if code := sqliteCode(err); code != sqlite3.SQLITE_READONLY && code != sqlite3.SQLITE_CANTOPEN {
			return err
		}
	}
	err = with("mode=ro")
	if sqliteCode(err) == sqlite3.SQLITE_READONLY && exists(path+"-journal") {
		return errors.New("a write to it was interrupted, and its -journal file has not been rolled back. " +
			"Run `sqlite3 FILE 'PRAGMA quick_check'` on it, or on a copy of both files, and try again")
	}
	return err
}

// inWALMode reads the mark in a database's header.
func inWALMode(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	var mark [1]byte
	f.ReadAt(mark[:], 18)
	return mark[0] == 2
}

func unmodified(before, after fs.FileInfo) bool {
	return before.Size() == after.Size() && before.ModTime().Equal(after.ModTime())
}

// A querier is a *sql.DB, *sql.Conn, *sql.Tx or *preparedStatements.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// A preparer is a *sql.DB, *sql.Conn or *sql.Tx.
type preparer interface {
	querier
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// preparedStatements runs queries, and prepares each text only once. The texts
// are the program's own, and so few. One that cannot be prepared goes to the
// database as it is, which then reports why.
type preparedStatements struct {
	db     preparer
	mu     sync.Mutex
	byText map[string]*sql.Stmt
}

func newPreparedStatements(db preparer) *preparedStatements {
	return &preparedStatements{db: db, byText: map[string]*sql.Stmt{}}
}

func (p *preparedStatements) prepared(ctx context.Context, query string) *sql.Stmt {
	p.mu.Lock()
	stmt := p.byText[query]
	p.mu.Unlock()
	if stmt != nil {
		return stmt
	}
	stmt, err := p.db.PrepareContext(ctx, query) // may wait for a connection, so mu is not held
	if err != nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if first := p.byText[query]; first != nil {
		stmt.Close()
		return first
	}
	p.byText[query] = stmt
	return stmt
}

func (p *preparedStatements) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	if stmt := p.prepared(ctx, query); stmt != nil {
		return stmt.QueryContext(ctx, args...)
	}
	return p.db.QueryContext(ctx, query, args...)
}

func (p *preparedStatements) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	if stmt := p.prepared(ctx, query); stmt != nil {
		return stmt.QueryRowContext(ctx, args...)
	}
	return p.db.QueryRowContext(ctx, query, args...)
}

func (p *preparedStatements) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	if stmt := p.prepared(ctx, query); stmt != nil {
		return stmt.ExecContext(ctx, args...)
	}
	return p.db.ExecContext(ctx, query, args...)
}

func (p *preparedStatements) exec(query string, args ...any) error {
	_, err := p.ExecContext(context.Background(), query, args...)
	return err
}

// close is needed only on a *sql.Conn. A *sql.DB closes its own statements.
func (p *preparedStatements) close() {
	for _, stmt := range p.byText {
		stmt.Close()
	}
}

// A statement is SQL with its arguments.
type statement struct {
	text string
	args []any
}

// errEnough, returned by a row's callback, ends the query without an error.
var errEnough = errors.New("enough rows")

// each scans every row into columns and calls use.
func (st statement) each(ctx context.Context, db querier, use func() error, columns ...any) error {
	rows, err := db.QueryContext(ctx, st.text, st.args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(columns...); err != nil {
			return err
		}
		err := use()
		if err == errEnough {
			return nil
		} else if err != nil {
			return err
		}
	}
	return rows.Err()
}

// sqliteCode returns the primary result code in err, or 0.
func sqliteCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return 0
}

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

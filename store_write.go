package main

// The one writer. It takes whatever jobs are waiting, commits them in one
// transaction with the newly signed head, and only then answers them.

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

const (
	maxCommitEntries = 4000
	maxCommitBytes   = 8 << 20
	idleAfter        = 3 * time.Second
)

// An author is who asks for a write.
type author struct {
	actor
	// allowed says whether they still may, given the accounts as the transaction
	// finds them. It is nil for what the daemon writes of its own accord.
	allowed func(*accounts) error
}

var systemAuthor = author{actor: systemActor}

// A writeJob is stored whole or not at all.
type writeJob struct {
	by     author
	drafts []draft
	// change, if set, alters the tables of accounts and returns the drafts that
	// record that. It returns a failure only before it has written anything.
	change func(*accountChange) error
	// maintain, if set, runs in the transaction before the drafts are written.
	maintain   func(*writer, *commitState) error
	emptiesWAL bool // before it is answered, so that the files are then as small as they get
	skipKnown  bool // a known id is a duplicate, whatever its content

	stored  int   // how many drafts were new
	lastSeq int64 // where the log ended after them
	err     error
	done    chan struct{}
}

// append stores the drafts that are not retries, and returns once they are on disk.
func (s *store) append(by author, drafts []draft) error {
	return s.submit(&writeJob{by: by, drafts: drafts})
}

// record stores one of the daemon's own events, and returns its seq.
func (s *store) record(name string, by author, status string, details ...member) (int64, error) {
	d, err := daemonEvent(name, by.actor, status, details...)
	if err != nil {
		return 0, err
	}
	job := &writeJob{by: by, drafts: []draft{d}}
	err = s.submit(job)
	return job.lastSeq, err
}

// submit takes no context: once the writer has a job, a caller that leaves
// must not decide whether others' entries are committed.
func (s *store) submit(job *writeJob) error {
	job.done = make(chan struct{})
	select {
	case s.jobs <- job:
		<-job.done
		return job.err
	case <-s.closing:
		return unavailable.errorf("the daemon is stopping: send it again")
	}
}

// A writer's fields belong to its goroutine.
type writer struct {
	store      *store
	db         *sql.DB
	conn       *sql.Conn
	statements *preparedStatements // of conn
	key        signerKey
	logger     *log.Logger
	files      databaseFiles

	head         head // as last committed
	indexer      indexWriter
	inRush       bool
	waitedInVain time.Time
	text         []byte // scratch
}

func (w *writer) run() {
	defer close(w.store.closed)
	defer w.close()
	rest := time.NewTimer(idleAfter)
	for {
		select {
		case job := <-w.store.jobs:
			w.serve(w.gather(job))
			rest.Reset(idleAfter)
		case <-rest.C:
			if w.store.fault.Load() != nil {
				w.serve(nil) // lets health recover while nobody writes
				rest.Reset(idleAfter)
			} else {
				w.exec(`PRAGMA shrink_memory`)
				debug.FreeOSMemory()
			}
		case <-w.store.closing:
			return
		}
	}
}

// gather adds the jobs that are waiting now. A change ends the batch, so that
// each change is checked against accounts that hold all before it.
func (w *writer) gather(job *writeJob) (batch []*writeJob) {
	entries, size := 0, 0
	for ; job != nil; job = w.nextJob(len(batch)) {
		batch = append(batch, job)
		entries += len(job.drafts)
		for i := range job.drafts {
			size += len(job.drafts[i].rest)
		}
		isChange := job.change != nil || job.maintain != nil
		if isChange || entries >= maxCommitEntries || size >= maxCommitBytes {
			break
		}
	}
	return batch
}

// A commit costs as much CPU time as several requests do. So in a rush, which a
// commit of rushJobs shows, the writer waits a moment for twice as many. Once
// it has waited in vain, it does not for a while. Outside a rush, nothing waits.
const (
	rushJobs  = 6
	rushWait  = time.Millisecond
	rushPause = 50 * time.Millisecond
)

// nextJob returns another job for a batch that has so many, or nil.
func (w *writer) nextJob(gathered int) *writeJob {
	job := w.waitingJob()
	if job == nil {
		// Requests that only lack a core get to join, and share the sync.
		// With none to run, this returns at once.
		runtime.Gosched()
		job = w.waitingJob()
	}
	if job != nil {
		return job
	}
	if !w.inRush || gathered >= 2*rushJobs {
		w.inRush = gathered >= rushJobs && time.Since(w.waitedInVain) > rushPause
		return nil
	}
	select {
	case job = <-w.store.jobs:
	case <-time.After(rushWait):
		w.inRush, w.waitedInVain = false, time.Now()
	}
	return job
}

func (w *writer) waitingJob() *writeJob {
	select {
	case job := <-w.store.jobs:
		return job
	default:
		return nil
	}
}

func (w *writer) serve(batch []*writeJob) {
	err := w.transact(batch)
	fault := explainFault(err)
	previous := w.store.fault.Swap(fault)
	if fault != nil && (previous == nil || previous.message != fault.message) {
		w.logger.Printf("cannot write: %v", err)
	} else if fault == nil && previous != nil {
		w.logger.Print("writing again")
	}
	for _, job := range batch {
		if fault != nil {
			job.err = fault
		} else if job.emptiesWAL {
			w.checkpointWAL(true)
			w.exec(`PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE)`) // posts must not wait for a slow reader
			w.exec(`PRAGMA busy_timeout = 2000`)
		}
		close(job.done)
	}
	if err == nil || w.checkFiles() == nil {
		// An archive's steps must not pile up in the WAL: they are often run to make room.
		maintains := slices.ContainsFunc(batch, func(job *writeJob) bool { return job.maintain != nil })
		w.checkpointWAL(fault != nil || maintains)
	}
}

// A commitState is what a transaction has made so far. None of it reaches the
// writer unless the commit succeeds, so a failed one uses up no seq and no id.
type commitState struct {
	head     head
	accounts *accounts
	index    entryIndex
	archived archivedPart
	received time.Time
	known    map[senderID]int64 // the seq of each sent id that is in the log
	grown    bool
}

type senderID struct{ identity, eventID string }

func (d *draft) senderID() senderID { return senderID{fold(d.values[identityField]), d.eventID} }

func (w *writer) transact(batch []*writeJob) (err error) {
	if err := w.checkFiles(); err != nil {
		return err
	}
	if err := w.exec(`BEGIN IMMEDIATE`); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			w.exec(`ROLLBACK`) // fails only if SQLite has rolled back by itself
			clear(w.indexer.earlier.earliest)
		}
	}()
	before := w.store.state.Load()
	c := &commitState{head: w.head, accounts: before.accounts, index: before.index, archived: before.archived, received: w.store.now()}
	var last int64
	if err := w.queryRow(lastSeqQuery).Scan(&last); err != nil {
		return err
	}
	c.head.seq = max(c.head.seq, last) // rows that another process inserted keep their seq
	if c.head.seq >= maxSeq {
		return errors.New("another process has used up the sequence numbers")
	}
	if c.known, err = w.findKnown(batch); err != nil {
		return err
	}
	for _, job := range batch {
		if err := w.apply(c, job); err != nil {
			return err
		}
	}
	if !c.grown {
		c.head = w.head
	} else {
		c.head.checkpoint = w.key.signCheckpoint(c.head.tree())
	}
	if c.grown || w.store.fault.Load() != nil { // after a fault, only a write shows that it is over
		if err := w.exec(`REPLACE INTO head VALUES (1, ?, ?, ?, ?)`, c.head.checkpoint, c.head.seq, c.head.leaf[:], c.head.before.encodeEdge()); err != nil {
			return err
		}
	}
	if err := w.exec(`COMMIT`); err != nil {
		return err
	}
	w.head = c.head
	w.publish(c)
	return w.checkFiles()
}

const findIDsQuery = `SELECT event_id, seq, entry FROM json_each(?) CROSS JOIN events INDEXED BY events_by_id ON event_id = value`

// findKnown looks up all the ids that senders chose, in one query.
func (w *writer) findKnown(batch []*writeJob) (map[senderID]int64, error) {
	sent := 0
	w.text = w.text[:0]
	for _, job := range batch {
		for i := range job.drafts {
			if d := &job.drafts[i]; !d.minted {
				w.text = appendString(append(w.text, ','), d.eventID)
				sent++
			}
		}
	}
	known := make(map[senderID]int64, sent) // each will be in it once it is written
	if sent == 0 {
		return known, nil
	}
	query := statement{findIDsQuery, []any{"[" + string(w.text[1:]) + "]"}}
	var id string
	var e storedEntry
	var parser jsonParser
	return known, query.each(context.Background(), w.statements, func() error {
		entry, _ := parser.parse(e.text)
		sender := strings.Clone(fold(shorten(entry.get("identity").text))) // or it would keep the entry alive
		known[senderID{sender, id}] = e.seq
		return nil
	}, &id, &e.seq, &e.text)
}

// apply writes the job, or refuses it: then it sets job.err, and has written
// nothing of it. An error that it returns ends the whole transaction.
func (w *writer) apply(c *commitState, job *writeJob) (err error) {
	if job.by.allowed != nil {
		job.err = job.by.allowed(c.accounts)
	}
	if job.err != nil {
		return nil
	}
	if job.maintain != nil {
		if err := job.maintain(w, c); err != nil {
			return err
		}
	}
	if job.change != nil {
		change := accountChange{accounts: c.accounts, writer: w}
		job.err = job.change(&change)
		if job.err != nil || change.err != nil {
			return change.err
		}
		if c.accounts, err = loadAccounts(w.statements); err != nil {
			return err
		}
		job.drafts = change.drafts
	}
	fresh, err := w.dropRetries(c, job)
	if err != nil || job.err != nil {
		return err
	}
	for rest := fresh; len(rest) > 0; {
		query, rows := insertMany, rowsAtOnce
		if len(rest) < rows {
			query, rows = insertOne, 1
		}
		if err := w.insert(c, query, rest[:rows]); err != nil {
			return err
		}
		rest = rest[rows:]
	}
	job.stored, job.lastSeq = len(fresh), c.head.seq
	return nil
}

// dropRetries returns the job's drafts that are not in the log yet. It refuses
// the job if one of them has a known id and other content.
func (w *writer) dropRetries(c *commitState, job *writeJob) ([]*draft, error) {
	fresh := make([]*draft, 0, len(job.drafts))
	earlier := make(map[senderID]*draft, len(job.drafts))
	for i := range job.drafts {
		d := &job.drafts[i]
		id := d.senderID()
		seq, twin := c.known[id], earlier[id]
		var first string
		switch {
		case seq == 0 && twin == nil:
			earlier[id] = d
			fresh = append(fresh, d)
			continue
		case job.skipKnown:
			continue
		case twin != nil:
			w.text, _ = twin.appendEntry(w.text[:0], 0, c.received)
			first = string(w.text)
		default:
			if err := w.queryRow(`SELECT entry FROM events WHERE seq = ?`, seq).Scan(&first); err != nil {
				return nil, err
			}
		}
		isInherited := twin == nil && seq <= w.store.inheritedSeq
		if !d.repeats(first) && !(isInherited && d.resembles(first)) {
			job.err = conflict.errorf("event %d: field event_id: you have sent other content under this id; give each event its own", i+1)
			return nil, nil
		}
	}
	return fresh, nil
}

// rowsAtOnce is how many entries of a batch go into one statement, which then
// finds each index's end once for all of them.
const rowsAtOnce = 50

// Any error ends the whole transaction, so OR FAIL spares a journal for the statement.
const insertOne = `INSERT OR FAIL INTO events VALUES (?, ?, ?, ?)`

var insertMany = insertOne + strings.Repeat(", (?, ?, ?, ?)", rowsAtOnce-1)

func (w *writer) insert(c *commitState, query string, drafts []*draft) error {
	columns := make([]any, 0, 4*len(drafts))
	for _, d := range drafts {
		c.head.seq++
		stored := d.facts
		w.text, stored.timestamp = d.appendEntry(w.text[:0], c.head.seq, c.received)
		if err := w.indexer.add(&c.index, c.head.seq, &stored); err != nil {
			return err
		}
		entry := string(w.text)
		leaf := leafHash(entry)
		c.head.add(leaf)
		c.grown = true
		if !d.minted {
			c.known[d.senderID()] = c.head.seq
		}
		columns = append(columns, c.head.seq, d.eventID, hashStart(leaf), entry)
	}
	return w.exec(query, columns...)
}

func (w *writer) publish(c *commitState) {
	old := w.store.state.Swap(&storeState{w.head.seq, w.head.checkpoint, c.accounts, c.index, c.archived, make(chan struct{})})
	if old != nil {
		close(old.stale)
	}
}

// walLimit is how many pages the WAL may hold before they are copied into the database.
const walLimit = 2000

// checkFiles returns errMoved if the database, its WAL or the lock is no longer
// the writer's own. Any other error may pass, so the next commit looks again.
func (w *writer) checkFiles() error {
	f := &w.files
	if f.overwritten {
		return errMoved
	}
	for path, info := range f.others {
		if _, err := statSame(path, info); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	database, err := statSame(f.path, f.database)
	if err != nil {
		return fmt.Errorf("%s: %w", f.path, err)
	}
	if unmodified(f.database, database) {
		return nil
	}
	// Only checkpointWAL writes this file, so another process has. That may have been
	// a harmless checkpoint or touch, or cp putting another database in its place.
	intact, err := w.databaseIsIntact()
	if err != nil {
		return err
	}
	f.database, f.overwritten = database, !intact
	return w.checkFiles()
}

// databaseIsIntact reads the whole file on a new connection, which has no page cached.
// The head alone proves little: it is in the WAL, which a copy leaves in place.
func (w *writer) databaseIsIntact() (bool, error) {
	db, err := openDatabase(w.files.path, "mode=ro")
	if err != nil {
		return false, err
	}
	defer db.Close()
	var verdict string
	var last int64
	stored, err := readHead(db)
	err = errors.Join(err, db.QueryRow(lastSeqQuery).Scan(&last), db.QueryRow(`PRAGMA integrity_check(1)`).Scan(&verdict))
	switch sqliteCode(err) {
	case sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR: // the last is a missing table
		return false, nil
	}
	endsAtHead := stored.checkpoint == w.head.checkpoint && last >= w.head.seq
	return endsAtHead && verdict == "ok", err
}

// checkpointWAL stands in for SQLite's own checkpoints, so that they come after the
// answers, and so that the writer knows when the database file changes. It
// never waits for a reader. With savesRoom it always runs, because a WAL that
// starts over needs no new room on a full disk.
func (w *writer) checkpointWAL(savesRoom bool) {
	var busy, pages, copied int
	err := w.queryRow(`PRAGMA wal_checkpoint(NOOP)`).Scan(&busy, &pages, &copied)
	due := pages >= walLimit || savesRoom
	if err != nil || pages == copied || !due {
		return
	}
	// The second pass gets the pages that a reader held back during the first.
	// An error leaves the pages in the WAL, where they are just as safe.
	w.exec(`PRAGMA wal_checkpoint(PASSIVE); PRAGMA wal_checkpoint(PASSIVE)`)
	if database, err := statSame(w.files.path, w.files.database); err == nil {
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
	case errors.Is(cause, errMoved):
		why = "its database was deleted or replaced; restore it and restart the daemon"
	case code == sqlite3.SQLITE_FULL || code == sqlite3.SQLITE_IOERR:
		why = "its disk is full or failing; make room, then send it again"
	case code == sqlite3.SQLITE_BUSY:
		why = "another process has locked its database; send it again shortly"
	}
	return &failure{kind: unavailable, message: "the daemon cannot write: " + why}
}

func openWriter(s *store, key logKey, logger *log.Logger) (_ *writer, damage string, err error) {
	sqlite.Fdatasync(true) // as durable as fsync; where it is missing, fsync stays
	w := &writer{store: s, key: key.signerKey, logger: logger}
	w.db, err = openDatabase(s.home.database(), "mode=rw&_journal_mode=wal&_pragma=synchronous(full)&_pragma=fullfsync(1)"+
		"&_pragma=wal_autocheckpoint(0)&_pragma=journal_size_limit(33554432)&_pragma=cache_size(-4096)")
	if err != nil {
		return nil, "", err
	}
	defer func() {
		if err != nil {
			w.close()
		}
	}()
	if w.conn, err = w.db.Conn(context.Background()); err != nil {
		return nil, "", err
	}
	w.statements = newPreparedStatements(w.conn)
	w.indexer = indexWriter{w.statements, newEarlierCalls()}
	// A killed daemon may have written a commit without syncing it. The
	// checkpoint syncs it before any retry is told that it is stored.
	if err := w.exec(appendOnly + "; PRAGMA wal_checkpoint(PASSIVE)"); err != nil {
		return nil, "", err
	}
	w.head, damage, err = loadHead(w.conn, key)
	if err != nil {
		return nil, "", err
	}
	var c commitState
	if c.accounts, err = loadAccounts(w.statements); err != nil {
		return nil, "", err
	}
	if c.archived, err = loadArchivedPart(w.statements); err != nil {
		return nil, "", err
	}
	if c.index, err = w.indexer.load(context.Background(), c.archived.through, w.head.seq); err != nil {
		return nil, "", err
	}
	s.inheritedSeq = w.head.seq
	w.publish(&c)
	w.files, err = watchFiles(s.home)
	return w, damage, err
}

func (w *writer) exec(query string, args ...any) error {
	return w.statements.exec(query, args...)
}

func (w *writer) queryRow(query string, args ...any) *sql.Row {
	return w.statements.QueryRowContext(context.Background(), query, args...)
}

func (w *writer) close() {
	if w.conn != nil {
		w.statements.close()
		w.conn.Close()
	}
	w.db.Close()
}

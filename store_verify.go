package main

// Verifying a database, and copying one. Both only read it, need no daemon,
// and work while one writes.

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"time"
)

// verifyDatabase returns start after it has taken every entry of the database,
// and all that the database holds about them. An error means that the file
// could not be read, and says nothing of the log.
func verifyDatabase(ctx context.Context, path string, key verifierKey, start verification) (v verification, err error) {
	err = readDatabase(path, func(db *sql.DB) error {
		v = start
		v.claims, v.problems = slices.Clone(start.claims), slices.Clone(start.problems)
		check := databaseCheck{verification: &v, db: db, labels: map[int64]labels{}, replayed: newAccounts()}
		return check.run(ctx, key)
	})
	return v, err
}

type databaseCheck struct {
	*verification
	db *sql.DB

	head      head
	hasHead   bool
	storedSeq int64     // the last row's, when head and accounts were read
	stored    *accounts // as the tables have it
	replayed  *accounts // as the entries have it
	labels    map[int64]labels
	parser    jsonParser
}

func (c *databaseCheck) run(ctx context.Context, key verifierKey) error {
	version, err := formatVersion(c.db)
	if err != nil {
		return err
	}
	if version == 0 {
		c.problem("the database is empty: every entry is missing")
		return nil
	}
	if err := c.checkSchema(ctx, version); err != nil {
		return err
	}
	err = c.readSnapshot(ctx, key)
	if err == nil {
		err = c.checkContents(ctx)
	}
	if len(c.problems) > 0 && ctx.Err() == nil {
		return nil // what could not be read follows from what was found
	}
	return err
}

// checkSchema compares tables and indexes with those of a new database.
// Triggers only stop accidents, and indexes that a user added do no harm.
func (c *databaseCheck) checkSchema(ctx context.Context, version int) error {
	fresh, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return err
	}
	defer fresh.Close()
	conn, err := fresh.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := migrate(conn, 0, version); err != nil {
		return err
	}
	var name, want string
	return statement{text: `SELECT name, sql FROM sqlite_schema WHERE sql IS NOT NULL`}.each(ctx, conn, func() error {
		var same bool
		err := c.db.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = ? AND sql = ?)`, name, want).Scan(&same)
		if err == nil && !same {
			c.problem("the table or index %s was dropped or redefined", name)
		}
		return err
	}, &name, &want)
}

// readSnapshot reads what must agree with each other in one transaction.
// Entries never change, so they can be read later, a chunk at a time.
func (c *databaseCheck) readSnapshot(ctx context.Context, key verifierKey) error {
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	stored, err := readHead(tx)
	if err != nil {
		return err
	}
	if signed, err := parseCheckpoint(stored.checkpoint); err != nil {
		c.problem("the database's signed head is missing or unreadable")
	} else if c.trust(signed, "the database's head", key) {
		c.head, c.hasHead = stored.open(key)
		if !c.hasHead {
			c.problem("the tree in the database's head is not the one that was signed")
		} else if c.head.seq != signed.size {
			c.problem("the database's head is at seq %d, but signs %d entries", c.head.seq, signed.size)
		}
	}
	if err := tx.QueryRowContext(ctx, lastSeqQuery).Scan(&c.storedSeq); err != nil {
		return err
	}
	c.stored, err = loadAccounts(tx)
	return err
}

// An exact refuses the conversions that database/sql would make: to SQLite a
// blob never equals text, so a changed type hides a row from queries.
type exact[T int64 | string] struct {
	value T
	ok    bool
}

func (e *exact[T]) Scan(src any) error {
	e.value, e.ok = src.(T)
	return nil
}

func (e exact[T]) is(want T) bool { return e.ok && e.value == want }

type eventRow struct {
	seq                         int64
	timestamp, label, run, leaf exact[int64]
	eventID, entry              exact[string]
}

func (c *databaseCheck) checkContents(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var indexVerdict string
	indexErr := make(chan error, 1)
	go func() {
		// Filters read the indexes, so an entry that is gone from one is hidden.
		indexErr <- c.db.QueryRowContext(ctx, `PRAGMA integrity_check(1)`).Scan(&indexVerdict)
	}()
	err := c.checkRows(ctx)
	if err != nil {
		cancel()
		<-indexErr
		return err
	}
	compareTable(c.verification, "principal", c.stored.principals, c.replayed.principals)
	compareTable(c.verification, "identity", c.stored.identities, c.replayed.identities)
	err = <-indexErr
	if err == nil && indexVerdict != "ok" {
		c.problem("an index or page of the database is damaged: %s", indexVerdict)
	}
	return err
}

func (c *databaseCheck) checkRows(ctx context.Context) error {
	var row eventRow
	const lowestSeq = int64(math.MinInt64) // a forged row may have any
	for from, rows := lowestSeq, seqChunk; rows == seqChunk && row.seq < c.storedSeq; from = row.seq + 1 {
		rows = 0
		st := statement{`SELECT seq, timestamp, label, run, event_id, leaf, entry FROM events
			WHERE seq BETWEEN ? AND ? ORDER BY seq LIMIT ?`, []any{from, c.storedSeq, seqChunk}}
		err := st.each(context.Background(), c.db, func() error {
			rows++
			return c.checkRow(ctx, &row)
		}, &row.seq, &row.timestamp, &row.label, &row.run, &row.eventID, &row.leaf, &row.entry)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (c *databaseCheck) checkRow(ctx context.Context, row *eventRow) error {
	leaf := leafHash(row.entry.value)
	entry, parseErr := c.parser.parse(row.entry.value)
	switch seq, ok := leadingSeq(row.entry.value); {
	case c.hasHead && row.seq > c.head.seq:
		c.problem("seq %d: inserted, after the signed head at seq %d", row.seq, c.head.seq)
	case ok && seq != row.seq:
		c.problem("seq %d: holds the entry of seq %d, so entries were swapped, moved or inserted", row.seq, seq)
	case !ok || parseErr != nil || !row.leaf.is(hashStart(leaf)):
		c.problem("seq %d: the entry was edited, or its leaf column was", row.seq)
	default:
		if err := c.checkColumns(ctx, row, entry); err != nil {
			return err
		}
	}
	c.replayed.replay(entry)
	if c.hasHead && c.tree.size == c.head.before.size && len(c.problems) == 0 {
		c.locateChange(leaf)
	}
	c.add(row.seq, leaf)
	return nil
}

// locateChange places a change whose author mended the leaf column too. The
// signed head holds one hash for each of a few ranges of entries.
func (c *databaseCheck) locateChange(lastLeaf digest) {
	first := int64(1)
	for k := len(c.tree.edge) - 1; k >= 0; k-- {
		if size := c.tree.size & (1 << k); size != 0 {
			if c.tree.edge[k] != c.head.before.edge[k] {
				c.problem("%s: an entry here is not the one that was signed", seqRange(first, first+size-1))
			}
			first += size
		}
	}
	if lastLeaf != c.head.leaf {
		c.problem("seq %d: the entry is not the one that was signed", first)
	}
}

func (c *databaseCheck) checkColumns(ctx context.Context, row *eventRow, entry value) error {
	var want lookup
	want.setLabels(entry)
	stamp, _ := parseTime(entry.get("timestamp").text, time.UTC)
	have, err := c.labelsOf(ctx, row.label)
	if err != nil {
		return err
	}
	var wrong []string
	note := func(column string, agrees bool) {
		if !agrees {
			wrong = append(wrong, column)
		}
	}
	note("timestamp", row.timestamp.is(stamp.UnixMicro()))
	note("run", row.run.is(want.run))
	note("event_id", row.eventID.is(entry.get("event_id").text))
	if have != want.labels {
		for i, name := range labelNames {
			note("label ("+name+")", have[i] == want.labels[i])
		}
	}
	if wrong != nil {
		c.problem("seq %d: the entry disagrees with its column %s", row.seq, strings.Join(wrong, ", "))
	}
	return nil
}

// labelsOf returns empty labels, which no entry has, for a row that is missing
// or not all text.
func (c *databaseCheck) labelsOf(ctx context.Context, id exact[int64]) (labels, error) {
	l, cached := c.labels[id.value]
	if cached || !id.ok {
		return l, nil
	}
	var columns [len(labelNames)]exact[string]
	targets := make([]any, len(columns))
	for i := range columns {
		targets[i] = &columns[i]
	}
	err := c.db.QueryRowContext(ctx, `SELECT `+labelColumns+` FROM labels WHERE id = ?`, id.value).Scan(targets...)
	if err != nil && err != sql.ErrNoRows {
		return l, err
	}
	if !slices.ContainsFunc(columns[:], func(column exact[string]) bool { return !column.ok }) {
		for i := range l {
			l[i] = columns[i].value
		}
	}
	if len(c.labels) >= 1<<15 {
		clear(c.labels)
	}
	c.labels[id.value] = l
	return l, nil
}

func compareTable[T interface {
	comparable
	describe() string
}](v *verification, what string, stored, replayed map[string]T) {
	all := maps.Clone(stored)
	maps.Copy(all, replayed)
	for _, key := range slices.Sorted(maps.Keys(all)) {
		have, inTable := stored[key]
		want, inEntries := replayed[key]
		switch {
		case !inEntries:
			v.problem("%s %s: in the database, but no entry records it", what, key)
		case !inTable:
			v.problem("%s %s: recorded by the entries, but gone from the database", what, key)
		case have != want:
			v.problem("%s %s: the database has %s, but the entries give %s", what, key, have.describe(), want.describe())
		}
	}
}

// copyDatabase writes a snapshot of one moment to a new file, and syncs it.
func copyDatabase(ctx context.Context, from, to string) error {
	err := readDatabase(from, func(db *sql.DB) error {
		if _, err := formatVersion(db); err != nil {
			return err
		}
		if err := writeFile(to, "", os.Rename); err != nil { // or SQLite would make it 0644
			return err
		}
		_, err := db.ExecContext(ctx, `VACUUM INTO ?`, to)
		return err
	})
	if err != nil {
		return fmt.Errorf("cannot copy %s: %w", from, err)
	}
	f, err := os.OpenFile(to, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// A logSize is how much a database holds.
type logSize struct {
	Entries int64 `json:"entries"`
	Bytes   int64 `json:"bytes"` // with what is still in the WAL, once that is copied in
}

func measureLog(ctx context.Context, path string) (size logSize, err error) {
	err = readDatabase(path, func(db *sql.DB) error {
		return db.QueryRowContext(ctx, `SELECT coalesce((SELECT max(seq) FROM events) - (SELECT min(seq) FROM events) + 1, 0),
			page_count * page_size FROM pragma_page_count, pragma_page_size`).Scan(&size.Entries, &size.Bytes)
	})
	return size, err
}

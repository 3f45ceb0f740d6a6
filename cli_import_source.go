package main

// Telling from its content what a file to import is.

import (
	"bufio"
	"compress/gzip"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxDatabaseImage bounds a database that is piped or compressed, and so must be read into memory.
const maxDatabaseImage = 24 << 20

// readImport calls use for each record in source. path is its file's, if it has one.
func readImport(ctx context.Context, source io.Reader, path string, use func(importRecord) error) error {
	in := bufio.NewReaderSize(source, 64<<10)
	if start, _ := in.Peek(2); string(start) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(in)
		if err != nil {
			return fmt.Errorf("it starts like gzip, but cannot be unpacked: %w", err)
		}
		in, path = bufio.NewReaderSize(unpacked, 64<<10), ""
	}
	if start, _ := in.Peek(len(sqliteMagic)); string(start) != sqliteMagic {
		text := decodeText(in)
		start, _ := text.Peek(text.Buffered())
		if err := checkImportable(string(start)); err != nil {
			return err
		}
		return scanRecords(text, use)
	}
	if path != "" {
		// If a writer comes by, the rows are read again, and count as duplicates.
		return readDatabase(path, func(db *sql.DB) error { return readPythonEvents(ctx, db, use) })
	}
	image, err := io.ReadAll(io.LimitReader(in, maxDatabaseImage+1))
	if err != nil {
		return err
	} else if len(image) > maxDatabaseImage {
		return fmt.Errorf("it is a database of over %d MiB: name its file, unpacked", maxDatabaseImage>>20)
	}
	return readDatabaseImage(ctx, image, func(db querier) error { return readPythonEvents(ctx, db, use) })
}

// checkImportable gives one message for a file that would get one for each line.
func checkImportable(start string) error {
	for _, magic := range []string{"PK\x03\x04", "BZh", "\xfd7zXZ", "\x28\xb5\x2f\xfd", "7z\xbc\xaf"} {
		if strings.HasPrefix(start, magic) {
			return errors.New("it is compressed, and not with gzip: unpack it first")
		}
	}
	first, _, _ := strings.Cut(strings.TrimSpace(start), "\n")
	switch {
	case strings.HasPrefix(start[min(len(start), 257):], "ustar\x00") || strings.HasPrefix(start[min(len(start), 257):], "ustar  \x00"):
		return errors.New("it is a tar archive: unpack it first")
	case strings.HasPrefix(first, "{") || strings.HasPrefix(first, "["):
		return nil
	case strings.HasPrefix(first, strings.Join(csvHeader(), ",")):
		return errors.New("it is a CSV export, which does not hold entries exactly: import one made with --format jsonl")
	case strings.HasPrefix(first, "CREATE TABLE ") || strings.Contains(start, "\nCREATE TABLE "):
		return errors.New("it is SQL text: make a database of it with `sqlite3 old.db < FILE`, and import that")
	}
	return nil
}

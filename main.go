// Authsome is the audit log for AI agents: a daemon, a CLI and a dashboard in
// one binary.
//
// The package is flat, and a file's prefix says where it belongs:
//
//	cli*.go    flags in, text out; the daemon's one HTTP client
//	api*.go    routes, credentials and scope; no SQL
//	store*.go  the schema, the one writer and the queries; no HTTP
//	proxy*.go  the recording sidecar of `authsome run`; never the store
//	os_*.go    what differs between Unix and Windows
//	the rest   rules and formats: events, redaction, proofs, the tree, the home
//
// An event travels one way: decode, attribute and redact (newDraft), sequence
// and hash (the writer), commit, answer. Posted, imported and the daemon's own
// events all take that path. Every read takes a scope, which only
// authentication makes.
package main

import (
	"os"
)

func main() {
	c := &cli{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv}
	os.Exit(c.main(os.Args[1:]))
}

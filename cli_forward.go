package main

// `authsome forward`: sending the log to a receiver, and keeping a place in it
// from which no entry is skipped.

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"runtime/debug"
	"strings"
	"time"
)

func forwardCommand() command {
	return command{
		name:    "forward",
		args:    "URL",
		summary: "Send entries to a log engine, over OTLP",
		about: "URL is an OTLP/HTTP endpoint for logs, with its whole path. Without the cursor\n" +
			"file, it begins at the log's start. After a crash, entries may be sent twice.\n" +
			"OTEL_EXPORTER_OTLP_HEADERS gives headers (NAME=VALUE,…), and\n" +
			"OTEL_EXPORTER_OTLP_CERTIFICATE a PEM file to trust.\n\n" + filterAbout,
		examples: []string{"authsome forward --cursor-file ~/forwarded \\\n    http://127.0.0.1:9428/insert/opentelemetry/v1/logs",
			"authsome forward --cursor-file ~/failures --once --status failure \\\n    https://otel.example:4318/v1/logs"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			f := &forwarder{cli: c, filters: c.declareFilterFlags(flags), settleTime: 15 * time.Second, patience: time.Minute}
			flags.StringVar(&f.cursorFile, "cursor-file", "", "keep my place in this `FILE`, and resume from it (required)")
			flags.BoolVar(&f.once, "once", false, "end after the entries that are there now")
			return func(ctx context.Context, args []string) error {
				ctx, stop := interruptible(ctx)
				defer stop()
				return f.run(ctx, args[0])
			}
		},
	}
}

// A forwardPlace is how far a log has been sent. In a cursor file it is
//
//	SEQ ORIGIN SENT HASH
//
// or, from a user's hand, only SEQ. A seq alone would fit any log that is long
// enough, so the rest says of which history it is.
type forwardPlace struct {
	seq    int64 // the feed has been read through this one
	origin string
	sent   int64  // the last entry that was sent; with filters it may lie before seq
	hash   string // of that entry; noEntryHash if there was none
}

const noEntryHash = "-"

func entryHash(entry string) string {
	hash := leafHash(entry)
	return hex.EncodeToString(hash[:16])
}

// past returns the place once these entries have been sent too.
func (p forwardPlace) past(entries []string) forwardPlace {
	if len(entries) == 0 {
		return p
	}
	last := entries[len(entries)-1]
	seq, _ := leadingSeq(last)
	return forwardPlace{seq, p.origin, seq, entryHash(last)}
}

func (p forwardPlace) String() string {
	return fmt.Sprintf("%d %s %d %s", p.seq, p.origin, p.sent, p.hash)
}

// readForwardPlace takes a file that names no origin to be of this one.
func readForwardPlace(path, origin string) (forwardPlace, error) {
	seq, rest, _, err := readCursorFile(path)
	p := forwardPlace{seq, origin, seq, noEntryHash}
	if err != nil || rest == "" {
		return p, err
	}
	fmt.Sscan(rest, &p.origin, &p.sent, &p.hash)
	if p.String() != fmt.Sprint(seq, " ", rest) || p.sent < 0 || p.sent > seq {
		return p, notCursorFile(path)
	}
	return p, nil
}

// A forwarder sends a log to a receiver.
//
// A receiver may accept entries before it has them on disk: VictoriaLogs takes up
// to 11 seconds. So a place is saved only once the receiver has outlived it by
// settleTime, or when the forwarder ends. If the receiver goes away, sending
// goes back to the saved place.
type forwarder struct {
	*cli
	filters    url.Values
	cursorFile string
	once       bool
	settleTime time.Duration
	patience   time.Duration // with once: how long to wait for a daemon or receiver that is away

	client   *client
	receiver *otlpReceiver
	encoder  otlpEncoder
	warning  string // the receiver's last

	saved, accepted forwardPlace
	unsettled       []acceptedPlace // those between the two, oldest first
	forwarded       int64
}

type acceptedPlace struct {
	forwardPlace
	at time.Time
}

func (f *forwarder) run(ctx context.Context, address string) error {
	end, err := f.prepare(ctx, address)
	if err != nil {
		return err
	}
	err = f.follow(ctx, end)
	if ctx.Err() != nil {
		err = nil
		if f.once {
			err = errors.New("interrupted before it had caught up: run it again to go on")
		}
	}
	if !f.receiver.wentAway.Load() {
		err = errors.Join(err, f.save(f.accepted))
	}
	if err != nil {
		return err
	}
	return report(f.cli, struct {
		Forwarded int64 `json:"forwarded"`
		LastSeq   int64 `json:"last_seq"`
	}{f.forwarded, f.saved.seq}, "forwarded %s; %s is at seq %d", counted(f.forwarded, "entry", "entries"), f.cursorFile, f.saved.seq)
}

// prepare returns the log's last seq.
func (f *forwarder) prepare(ctx context.Context, address string) (end int64, err error) {
	if f.cursorFile == "" {
		return 0, wrongUsage.errorf("--cursor-file is missing: name a file in which forward can keep its place")
	}
	f.receiver, err = newOTLPReceiver(address, f.getenv)
	if err != nil {
		return 0, err
	}
	f.client, err = f.connectFiltered(ctx, f.filters)
	if err != nil {
		return 0, err
	}
	head, err := f.head(ctx)
	if err != nil {
		return 0, err
	}
	f.saved, err = readForwardPlace(f.cursorFile, head.origin)
	if err != nil {
		return 0, err
	}
	f.accepted, f.encoder.origin = f.saved, f.saved.origin
	f.client.mayStart = f.once // a daemon that was stopped stays stopped
	// Find out now if the place cannot be saved, and not after sending.
	return head.size, saveCursorFile(f.cursorFile, "", func(_, _ string) error { return nil })
}

func (f *forwarder) head(ctx context.Context) (checkpoint, error) {
	note, err := f.client.send(ctx, http.MethodGet, "/api/audit/checkpoint", nil)
	if err != nil {
		return checkpoint{}, err
	}
	return parseCheckpoint(string(note))
}

func (f *forwarder) follow(ctx context.Context, end int64) error {
	debug.SetGCPercent(400) // as in the daemon, little stays alive
	ctx, stopFetching := context.WithCancel(ctx)
	defer stopFetching()
	show, wipe := f.progress("forwarded %d entries")
	defer wipe()
	next := f.fetchAgain(ctx)
	var daemon outage
	for {
		page := <-next
		err := f.check(page)
		if daemonIsAway(err) {
			if err := f.waitOut(ctx, &daemon, "daemon", err, 250*time.Millisecond); err != nil {
				return err
			}
			next = f.fetchAgain(ctx)
			continue
		} else if err != nil {
			return err
		}
		daemon = outage{}
		idle := len(page.entries) == 0 && len(f.unsettled) == 0
		next = f.fetch(ctx, f.accepted.past(page.entries), page.LastSeq, idle)
		began := time.Now()
		err = f.send(ctx, page)
		switch {
		case err != nil && !errors.Is(err, errMayHaveLost):
			return err
		case err != nil || f.mayHaveLost():
			f.warn("the receiver went away, and may have lost what it had just accepted: going back to seq %d", f.saved.seq+1)
			f.accepted, f.unsettled = f.saved, nil
			next = f.fetchAgain(ctx)
		case f.once && page.LastSeq >= end:
			return nil
		case time.Since(began) > time.Second: // the daemon may have been away unnoticed
			next = f.fetchAgain(ctx)
		}
		if f.once {
			show(f.forwarded)
		}
		if err := f.settle(); err != nil {
			return err
		}
	}
}

var errMayHaveLost = errors.New("the receiver went away")

// mayHaveLost reports whether the receiver has gone away with unsettled entries. It does so once.
func (f *forwarder) mayHaveLost() bool {
	wentAway := f.receiver.wentAway.Swap(false)
	return wentAway && f.accepted.sent != f.saved.sent
}

type feedPage struct {
	entries  []string
	requests []otlpRequest // which hold them
	readExtent
	err error
}

// fetchAgain reads on from the last entry sent, as is due after any gap. A log
// that was restored meanwhile may have others between that one and the place.
func (f *forwarder) fetchAgain(ctx context.Context) <-chan feedPage {
	return f.fetch(ctx, f.accepted, f.accepted.sent, false)
}

// fetch reads and encodes a page of the place's history, while the one before is being
// sent. Unless the forwarder is idle, it waits only briefly for entries, so that settling goes on.
func (f *forwarder) fetch(ctx context.Context, place forwardPlace, after int64, idle bool) <-chan feedPage {
	wait := time.Second
	if f.once {
		wait = 0
	} else if idle {
		wait = longestFeedWait
	}
	query := feedQuery(after, maxLimit, wait)
	maps.Copy(query, f.filters)
	fetched := make(chan feedPage, 1)
	go func() {
		answer, err := f.client.send(ctx, http.MethodGet, "/api/audit/events?"+query.Encode(), nil)
		if err == nil {
			err = f.checkHistory(ctx, place)
		}
		if err != nil {
			fetched <- feedPage{err: err}
			return
		}
		page := splitFeedPage(string(answer))
		page.requests = f.encoder.requests(page.entries)
		fetched <- page
	}()
	return fetched
}

// splitFeedPage only finds where each entry ends. Leaving them to encoding/json
// would take longer than all else that forwarding does.
func splitFeedPage(answer string) (page feedPage) {
	const start = `{"entries":`
	unreadable := feedPage{err: errors.New("the daemon's answer is not valid JSON: check the log with `authsome verify`")}
	if !strings.HasPrefix(answer, start+"[") {
		return unreadable
	}
	p := jsonParser{text: answer, pos: len(start)}
	err := p.each(func(string) error {
		page.entries = append(page.entries, p.span())
		return nil
	})
	if err == nil {
		err = json.Unmarshal([]byte(start+"[]"+answer[p.pos:]), &page.readExtent)
	}
	if err != nil {
		return unreadable
	}
	return page
}

// check makes sure that a page leaves no gap after what was sent.
func (f *forwarder) check(page feedPage) error {
	switch seq := f.accepted.seq; {
	case page.err != nil:
		return page.err
	case page.ArchivedThrough > seq:
		return fmt.Errorf("entries that were never sent have been archived (%s), and forward does not read archives: see `authsome help archive`. To go on without them, run: echo %d > %s",
			seqRange(seq+1, page.ArchivedThrough), page.ArchivedThrough, quoteForShell(f.cursorFile))
	case len(page.entries) == 0 && page.LastSeq < seq:
		return f.wrongHistory("is at seq %d, but the log ends at seq %d: it was restored from a backup, or is another log", seq, page.LastSeq)
	}
	return nil
}

// checkHistory makes sure that the log still has the last entry that was sent.
// If there was none, or it has been archived, only the origin can be compared.
func (f *forwarder) checkHistory(ctx context.Context, place forwardPlace) error {
	differs := false
	if place.hash != noEntryHash {
		page, err := f.client.readPage(ctx, nil, feedQuery(place.sent-1, 1, 0))
		if err != nil || len(page.Entries) > 0 && entryHash(string(page.Entries[0])) == place.hash {
			return err
		}
		differs = page.ArchivedThrough == 0
	}
	head, err := f.head(ctx)
	switch {
	case err != nil:
		return err
	case head.origin != place.origin:
		return f.wrongHistory("is of the log %s, but this log is %s", place.origin, head.origin)
	case differs:
		return f.wrongHistory("says that seq %d was sent, but the log no longer shows that entry to %s: it may have been restored from a backup", place.sent, f.client.signer.handle)
	}
	return nil
}

func (f *forwarder) wrongHistory(format string, args ...any) error {
	return fmt.Errorf("%s %s. Remove the file to send this log from its start, or write into it the last seq that need not be sent", f.cursorFile, fmt.Sprintf(format, args...))
}

// send returns once the receiver has accepted the whole page.
func (f *forwarder) send(ctx context.Context, page feedPage) error {
	for _, request := range page.requests {
		first, _ := leadingSeq(request.entries[0])
		place := f.accepted.past(request.entries)
		if err := f.deliver(ctx, request.body); err != nil {
			return fmt.Errorf("stopped at %s: %w\nNothing was skipped: the next run tries the same entries again", seqRange(first, place.sent), err)
		}
		f.accept(place)
		f.forwarded += int64(len(request.entries))
	}
	if place := f.accepted; page.LastSeq > place.seq {
		place.seq = page.LastSeq
		f.accept(place)
	}
	return nil
}

// deliver posts a request until it is accepted or refused. The pauses between
// tries double, and are partly random, so that many senders do not come back at once.
func (f *forwarder) deliver(ctx context.Context, body []byte) error {
	var receiver outage
	for backoff := 200 * time.Millisecond; ; backoff = min(2*backoff, 10*time.Second) {
		warning, err := f.receiver.post(ctx, body)
		if warning != "" && warning != f.warning {
			f.warning = warning
			f.warn("the receiver accepts the entries, and says: %s", warning)
		}
		delay, mayPass := errors.AsType[*otlpDelay](err)
		if !mayPass {
			return err
		}
		if err := f.waitOut(ctx, &receiver, "receiver", err, max(delay.retryAfter, backoff/2+rand.N(backoff/2))); err != nil {
			return err
		}
		if f.mayHaveLost() {
			return errMayHaveLost
		}
	}
}

// An outage is a row of failed tries.
type outage struct {
	began time.Time
	told  string // the gist of the last warning
}

// waitOut pauses before the next try. It returns cause if there is to be none.
func (f *forwarder) waitOut(ctx context.Context, o *outage, who string, cause error, wait time.Duration) error {
	if o.began.IsZero() {
		o.began = time.Now()
	}
	if ctx.Err() != nil || f.once && time.Since(o.began)+wait > f.patience {
		return cause
	}
	gist, _, _ := strings.Cut(cause.Error(), ": ") // the rest may differ at each try
	if gist != o.told {
		o.told = gist
		f.warn("waiting for the %s: %v", who, cause)
	}
	if !pause(ctx, wait) {
		return cause
	}
	return nil
}

func (f *forwarder) accept(place forwardPlace) {
	f.accepted = place
	f.unsettled = append(f.unsettled, acceptedPlace{place, time.Now()})
}

// settle saves the newest place that the receiver has had the time to store.
// It lets a second's worth gather, since each save is a sync.
func (f *forwarder) settle() error {
	if len(f.unsettled) == 0 || time.Since(f.unsettled[0].at) < f.settleTime+time.Second {
		return nil
	}
	var place forwardPlace
	for len(f.unsettled) > 0 && time.Since(f.unsettled[0].at) >= f.settleTime {
		place, f.unsettled = f.unsettled[0].forwardPlace, f.unsettled[1:]
	}
	return f.save(place)
}

func (f *forwarder) save(place forwardPlace) error {
	if place == f.saved {
		return nil
	}
	f.saved = place
	return saveCursorFile(f.cursorFile, place.String(), os.Rename)
}

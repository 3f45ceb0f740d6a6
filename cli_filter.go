package main

// The filter flags that log and export share.

import (
	"context"
	"errors"
	"flag"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const filterAbout = "Filters match whole values in any letter case, and combine with AND. A TIME is\n" +
	"a span before now (90m, 7d), today, yesterday, a date, a local date and time\n" +
	"(\"2026-06-15 08:00\"), or RFC 3339."

// declareFilterFlags returns the query that the flags fill in.
func declareFilterFlags(flags *flag.FlagSet) url.Values {
	query := url.Values{}
	for _, f := range []struct{ flag, parameter, usage string }{
		{"event", "event", "only this `EVENT`; it may end in *"},
		{"provider", "provider", "only this service's `NAME`"},
		{"connection", "connection", "only this credential's `NAME`"},
		{"identity", "identity", "only this agent's `HANDLE`"},
		{"principal", "principal_id", "only this principal's `NAME` or id"},
		{"status", "status", "only this `STATUS`, such as failure"},
		{"source", "source", "only this `SOURCE`: internal or external"},
		{"run", "run_id", "only the run with this `ID`"},
		{"search", "q", "only entries with this `TEXT` in a value"},
	} {
		flags.Func(f.flag, f.usage, func(text string) error {
			query.Set(f.parameter, text)
			return nil
		})
	}
	moment := func(parameter string) func(string) error {
		return func(text string) error {
			t, err := parseMoment(text, time.Now())
			query.Set(parameter, formatTime(t))
			return err
		}
	}
	flags.Func("since", "only from this `TIME` on", moment("from"))
	flags.Func("until", "only before this `TIME`", moment("to"))
	return query
}

// parseMoment reads a time as people type one, in now's zone.
func parseMoment(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	year, month, day := now.Date()
	switch strings.ToLower(text) {
	case "now":
		return now, nil
	case "today":
		return time.Date(year, month, day, 0, 0, 0, 0, now.Location()), nil
	case "yesterday":
		return time.Date(year, month, day-1, 0, 0, 0, 0, now.Location()), nil
	}
	if span, ok := parseSpan(text); ok {
		return now.Add(-span), nil
	}
	if len(text) == len("2006-01-02 15:04") && text[13] == ':' {
		text += ":00"
	}
	// A short number is a span without its unit, or a year, and not a moment of 1970.
	if t, err := parseTimeOrDate(text, now.Location()); err == nil && len(text) >= len(time.DateOnly) {
		return t, nil
	}
	return now, errors.New(`not a time: try 90m, 7d, today, yesterday, 2026-06-15 or "2026-06-15 08:00"`)
}

// parseSpan reads a length of time. It adds days (7d) and weeks (2w) to time.ParseDuration.
func parseSpan(text string) (time.Duration, bool) {
	var whole time.Duration
	if i := strings.IndexAny(text, "dw"); i >= 0 {
		days, err := strconv.ParseFloat(text[:i], 64)
		if text[i] == 'w' {
			days *= 7
		}
		if err != nil || !(days >= 0 && days < 1e5) {
			return 0, false
		}
		whole, text = time.Duration(days*float64(24*time.Hour)), "0s"+text[i+1:]
	}
	rest, err := time.ParseDuration(text)
	return whole + rest, err == nil && rest >= 0 && whole+rest >= 0
}

// connectFiltered connects, and turns a principal's name in the query into its
// id. Anything else stays as typed: imported entries may carry any id.
func (c *cli) connectFiltered(ctx context.Context, query url.Values) (*client, error) {
	cl, err := c.connect(ctx)
	name := fold(query.Get("principal_id"))
	if err != nil || name == "" || principalIDPattern.MatchString(name) {
		return cl, err
	}
	me, err := call[whoamiAnswer](ctx, cl, http.MethodGet, "/api/whoami", nil)
	known := principalList{[]principal{{ID: me.PrincipalID, Name: me.PrincipalName}}}
	if me.PrincipalRole == roleAdmin {
		known, err = call[principalList](ctx, cl, http.MethodGet, "/api/principals", nil)
	}
	for _, p := range known.Principals {
		if fold(p.Name) == name {
			query.Set("principal_id", p.ID)
		}
	}
	return cl, err
}

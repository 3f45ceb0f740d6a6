package main

import (
	"errors"
	"fmt"
	"net/http"
)

// A failureKind says how an error shows outside: as the "error" word of
// --json, as an HTTP status, and as an exit code.
type failureKind struct {
	word   string
	status int
	exit   int
}

var (
	failed          = failureKind{"failed", http.StatusInternalServerError, 1}
	unauthenticated = failureKind{"credentials_refused", http.StatusUnauthorized, 2}
	forbidden       = failureKind{"forbidden", http.StatusForbidden, 1}
	notFound        = failureKind{"not_found", http.StatusNotFound, 1}
	wrongMethod     = failureKind{"wrong_method", http.StatusMethodNotAllowed, 1}
	conflict        = failureKind{"conflict", http.StatusConflict, 1}
	tooLarge        = failureKind{"too_large", http.StatusRequestEntityTooLarge, 1}
	invalid         = failureKind{"invalid", http.StatusUnprocessableEntity, 1}
	unavailable     = failureKind{"unavailable", http.StatusServiceUnavailable, 1}
	wrongUsage      = failureKind{"usage", http.StatusInternalServerError, 2}
	damaged         = failureKind{"verification_failed", http.StatusInternalServerError, 3}
	noDaemon        = failureKind{"no_daemon", http.StatusInternalServerError, 9}
)

// A failure is an error written for the user. Only a failure's text ever
// reaches an HTTP caller, so it must hold no secret and nothing internal.
type failure struct {
	kind    failureKind
	message string
	reason  string // for a refusal: the word that its auth.denied entry gets
}

func (f *failure) Error() string { return f.message }

func (k failureKind) errorf(format string, args ...any) error {
	return &failure{kind: k, message: fmt.Sprintf(format, args...)}
}

// refusal is a failure that is recorded as auth.denied.
func (k failureKind) refusal(reason, message string) error {
	return &failure{kind: k, message: message, reason: reason}
}

func kindOf(err error) failureKind {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.kind
	}
	return failed
}

func kindOfStatus(status int) failureKind {
	for _, k := range []failureKind{unauthenticated, forbidden, notFound, wrongMethod, conflict, tooLarge, invalid, unavailable} {
		if k.status == status {
			return k
		}
	}
	return failed
}

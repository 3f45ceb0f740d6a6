package main

import (
	"bytes"
	"io"
	"net/http"
	"time"
)

const (
	smallBody  = 16 << 10 // read without asking, so large posts never starve single events
	budgetUnit = 128 << 10
	budgetSize = 2 * maxRequestBytes
	budgetWait = time.Second
)

// A bodyBudget bounds the bytes of request bodies that are in memory at once.
// A body costs a few times its size until its entries are committed.
type bodyBudget struct {
	turn chan struct{} // one request gathers units at a time, or two could each hold half
	used chan struct{} // one element a unit
}

func newBodyBudget() *bodyBudget {
	return &bodyBudget{make(chan struct{}, 1), make(chan struct{}, budgetSize/budgetUnit)}
}

// read returns the body, and a function to call once it is no longer needed.
func (b *bodyBudget) read(r *http.Request, limit int64) (body []byte, release func(), err error) {
	errTooLarge := func() error {
		if limit == smallBody {
			return tooLarge.errorf("the body is too large for this route")
		}
		return tooLarge.errorf("the body is over %d MiB: send the events in several parts", limit>>20)
	}
	size, units := r.ContentLength, 0
	release = func() { b.give(units) }
	if size == 0 {
		return nil, release, nil
	} else if size > limit {
		return nil, nil, errTooLarge()
	}
	var buffer bytes.Buffer
	if size < 0 { // sent in chunks: it counts as small until it proves large
		if _, err = buffer.ReadFrom(io.LimitReader(r.Body, smallBody+1)); buffer.Len() > smallBody {
			size = limit
		}
	}
	if size > smallBody {
		if units = int((size + budgetUnit - 1) / budgetUnit); !b.take(units) {
			return nil, nil, unavailable.errorf("the daemon is busy with other large requests: send it again shortly")
		}
	}
	if err == nil {
		buffer.Grow(int(max(r.ContentLength, 0)) + bytes.MinRead)
		_, err = buffer.ReadFrom(io.LimitReader(r.Body, limit+1-int64(buffer.Len())))
	}
	if err != nil {
		err = invalid.errorf("the body broke off or came too slowly: send it again")
	} else if int64(buffer.Len()) > limit {
		err = errTooLarge()
	}
	if err != nil {
		release()
		return nil, nil, err
	}
	return buffer.Bytes(), release, nil
}

func (b *bodyBudget) take(units int) bool {
	deadline := time.After(budgetWait)
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-deadline:
		return false
	}
	for taken := range units {
		select {
		case b.used <- struct{}{}:
		case <-deadline:
			b.give(taken)
			return false
		}
	}
	return true
}

func (b *bodyBudget) give(units int) {
	for range units {
		<-b.used
	}
}

package main

import (
	"fmt"
	"strings"
)

// splitBody returns the text of each event in a body: an event, {"event":{…}},
// […], {"events":[…]}, or several of these in a row. single is set if the body
// is one of the first two.
func splitBody(body string, maxEvents int) (events []string, single bool, err error) {
	s := bodySplitter{maxEvents: maxEvents}
	p := jsonParser{text: strings.TrimPrefix(body, byteOrderMark)}
	if p.peek(); p.pos == len(p.text) {
		return nil, false, invalid.errorf(`there is no event: send JSON such as {"event":"deploy.finished"}`)
	}
	for ; p.pos < len(p.text); p.peek() {
		switch p.peek() {
		case '[':
			err = s.array(&p)
		case '{':
			err = s.object(&p)
		default:
			err = p.expected("{ or [")
		}
		if kindOf(err) == tooLarge {
			return nil, false, err
		} else if err != nil {
			return nil, false, invalid.errorf("event %d: %v", len(s.events)+1, err)
		}
	}
	return s.events, len(s.events) == 1 && !s.listed, nil
}

type bodySplitter struct {
	maxEvents int
	events    []string
	listed    bool // an array was seen
}

func (s *bodySplitter) add(event string) error {
	if len(s.events) == s.maxEvents {
		return tooLarge.errorf("there are more than %d events: send them in several parts", s.maxEvents)
	}
	s.events = append(s.events, event)
	return nil
}

func (s *bodySplitter) array(p *jsonParser) error {
	s.listed = true
	return p.each(func(string) error { return s.add(p.span()) })
}

// object tells an event from a wrapper. An event may have a detail called events.
func (s *bodySplitter) object(p *jsonParser) error {
	start, members := p.pos, 0
	var event, events string
	err := p.each(func(name string) error {
		text := p.span()
		if members++; name == "event" && event == "" {
			event = text
		} else if name == "events" {
			events = text
		}
		return nil
	})
	if err != nil {
		return err
	}
	wrapsOne, wrapsMany := strings.HasPrefix(event, "{"), event == "" && strings.HasPrefix(events, "[")
	switch {
	case (wrapsOne || wrapsMany) && members > 1:
		return fmt.Errorf("keys beside a wrapped event or list of events would be lost: move them into the event")
	case wrapsOne:
		return s.add(event)
	case wrapsMany:
		return s.array(&jsonParser{text: events})
	}
	return s.add(p.text[start:p.pos])
}

// draftPosted drafts one event as a sender posted it. Its errors name the
// event by its position, counted from 1.
func draftPosted(p *jsonParser, text string, position int, sender actor) (draft, error) {
	if len(text) > maxEventBytes {
		return draft{}, tooLarge.errorf("event %d is over %d KiB: send fewer or shorter details", position, maxEventBytes>>10)
	}
	event, err := p.parse(text)
	if err != nil {
		return draft{}, invalid.errorf("event %d: %v", position, err)
	}
	d, err := newDraft(event, attribution{actor: sender})
	if err != nil {
		return draft{}, kindOf(err).errorf("event %d: %v", position, err)
	}
	if isReservedEvent(d.labels[eventLabel]) {
		return draft{}, forbidden.refusal("reserved_event", fmt.Sprintf(
			"event %d: field event: identity.*, principal.*, auth.* and audit.* are the daemon's own; choose another name", position))
	}
	return d, nil
}

// draftBody drafts every event of a request, or none.
func draftBody(body string, sender actor) (drafts []draft, single bool, err error) {
	events, single, err := splitBody(body, maxRequestEvents)
	if err != nil {
		return nil, false, err
	}
	var parser jsonParser
	drafts, size := make([]draft, len(events)), 0
	for i, text := range events {
		if drafts[i], err = draftPosted(&parser, text, i+1, sender); err != nil {
			return nil, false, err
		}
		if size += len(drafts[i].rest); size > maxRequestEntryBytes {
			return nil, false, tooLarge.errorf("the events would take over %d MiB once stored: send them in several parts", maxRequestEntryBytes>>20)
		}
	}
	return drafts, single, nil
}

package main

// The rules by which a record of an older log becomes a draft.

import (
	"cmp"
	"errors"
	"slices"
	"strings"
)

const (
	// maxImportLine leaves room for a whole entry that was saved with more
	// escapes or white space than it is stored with.
	maxImportLine  = 4 * maxEntryBytes
	maxImportLines = 4000 // in one request
	maxActorBytes  = 128

	unknownName = "unknown" // of an identity or an event
)

var errImportTooLong = invalid.errorf("too long: an event may take %d MiB in a file, and %d KiB once stored", maxImportLine>>20, maxEntryBytes>>10)

// draftImported drafts one record. If it has no id that can be kept, the draft
// is still minted, and needs deriveID. Errors never repeat a value.
func draftImported(p *jsonParser, line, importedBy string) (draft, error) {
	if len(line) > maxImportLine {
		return draft{}, errImportTooLong
	}
	record, err := p.parse(line)
	if err != nil {
		return draft{}, err
	} else if record.kind != jsonObject {
		return draft{}, errNotAnObject
	}
	old := readOldEvent(record.items)
	event, from, err := old.attribute()
	if err != nil {
		return draft{}, err
	}
	from.importedBy = importedBy
	// All details go as metadata, where no name is ignored or refused: a status
	// that is no string, say, is kept as meta_status.
	d, err := newDraft(objectValue(append(event, member{"metadata", objectValue(old.details...)})...), from)
	if kindOf(err) == tooLarge {
		err = errImportTooLong
	}
	return d, err
}

// An oldEvent is a record's members, sorted by what becomes of each.
type oldEvent struct {
	name, id, timestamp, source, identity, principalID value

	details []member // provider, connection and status among them
	isEntry bool     // this product wrote it
}

func readOldEvent(members []member) (old oldEvent) {
	recased, padded := mendOwnKeys(members)
	record := objectValue(members...)
	old.isEntry = record.get("seq").kind != jsonNull && record.get("received_at").kind == jsonString
	names := [...]string{"event", "event_id", "timestamp", "source", "identity", "principal_id"}
	slots := [len(names)]*value{&old.name, &old.id, &old.timestamp, &old.source, &old.identity, &old.principalID}
	var nested []member
	old.details = members[:0]
	for _, m := range members {
		if i := slices.Index(names[:], m.name); i >= 0 && slots[i] != nil {
			if m.text = strings.TrimSpace(m.text); m.kind != jsonString || m.text != "" {
				*slots[i] = m.value
			}
			slots[i] = nil
			continue
		}
		if padded || !old.isEntry {
			m.name = cmp.Or(strings.TrimSpace(m.name), m.name)
		}
		if recased {
			m.name = uncapitalize(m.name)
		}
		// An entry is flat already, so its metadata is a detail like any other.
		if m.name == "metadata" && m.kind == jsonObject && !old.isEntry {
			nested = append(nested, m.items...)
		} else {
			old.details = append(old.details, m)
		}
	}
	old.details = append(old.details, nested...)
	return old
}

// mendOwnKeys respells the keys that every entry has, where a record has them
// only in another letter case or with spaces around them.
func mendOwnKeys(members []member) (recased, padded bool) {
	always := ownKeys[:slices.Index(ownKeys, "redactions")]
	for i, m := range members {
		trimmed := strings.TrimSpace(m.name)
		name := fold(trimmed)
		if name != m.name && slices.Contains(always, name) && !slices.ContainsFunc(members, func(m member) bool { return m.name == name }) {
			members[i].name = name
			recased, padded = recased || name != trimmed, padded || trimmed != m.name
		}
	}
	return recased, padded
}

// uncapitalize undoes FLOW, Flow and Source_Env. It leaves a name whose case
// may mean something, to a reader or to redaction.
func uncapitalize(name string) string {
	lower := strings.ToLower(name)
	if name != strings.ToUpper(name) {
		for i := range len(name) {
			if classAt(name, i)&classUpper != 0 && classAt(name, i-1)&classAlnum != 0 {
				return name
			}
		}
	}
	if classifyName(lower) != classifyName(name) || changedByRedaction(name) {
		return name
	}
	return lower
}

// attribute returns the event's name, id and time, and its actor and source.
// What today's rules refuse there becomes a detail, and so is redacted and kept.
func (old *oldEvent) attribute() (event []member, from attribution, err error) {
	if old.name.kind == jsonNull || old.name.kind == jsonObject || old.name.kind == jsonArray {
		return nil, from, errors.New("not an event: it has no name under the key event")
	}
	name, err := checkName("event", old.name)
	if err != nil {
		name = unknownName
		old.setAside("event", old.name)
	}
	event = append(make([]member, 0, 4), stringMember("event", name))
	if _, err := checkName("event_id", old.id); err == nil {
		event = append(event, member{"event_id", old.id})
	} else {
		old.setAside("event_id", old.id)
	}
	if old.timestamp.kind != jsonNull {
		t, err := parseOldTime(old.timestamp.text)
		if err != nil {
			return nil, from, invalid.errorf("field timestamp %v", err)
		}
		event = append(event, stringMember("timestamp", formatTime(t)))
	}
	if from.source = fold(old.source.text); from.source != "internal" && from.source != "external" {
		old.setAside("source", old.source)
		if from.source = "internal"; strings.HasPrefix(fold(old.name.text), "proxy") {
			from.source = "external"
		}
	}
	from.identity = old.actorField("identity", old.identity, unknownName)
	from.principalID = old.actorField("principal_id", old.principalID, systemActor.principalID)
	return event, from, nil
}

func (old *oldEvent) setAside(name string, v value) {
	if v.kind != jsonNull {
		old.details = append(old.details, member{name, v})
	}
}

// actorField returns v if it can name an actor, which newDraft does not redact.
func (old *oldEvent) actorField(name string, v value, otherwise string) string {
	if v.kind == jsonString {
		clean, secrets := redactText(v.text)
		if secrets == 0 && len(v.text) <= maxActorBytes && !strings.ContainsFunc(v.text, controlsDisplay) {
			return v.text
		}
		if _, asID := redactString(v.text, isIDName(name)); asID < secrets {
			v.text = clean // under the name of an id, a random-looking key would stay
		}
	}
	old.setAside(name, v)
	return otherwise
}

package main

// The rules by which a record of an older log becomes a draft: what becomes of
// its members, the id that it gets if it has none, and how its time is read.

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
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
			m.text = strings.TrimSpace(m.text)
			if m.kind != jsonString || m.text != "" {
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
	from.source = fold(old.source.text)
	if from.source != "internal" && from.source != "external" {
		old.setAside("source", old.source)
		from.source = "internal"
		if strings.HasPrefix(fold(old.name.text), "proxy") {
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
		clean, secrets := redactName(v.text)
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

// Ids for records that have none. A derived id is audit_ and, in hex, 7 bytes
// of the event's time in microseconds (0 if it has none) and 9 bytes of
// SHA-256(content hash, how many equal records came before it as 4 bytes).
//
// The time comes first so that the index of ids grows at one end. Any change
// here makes an import add again what an earlier release imported.

// A contentHasher keeps its buffers from one draft to the next.
type contentHasher struct {
	parser jsonParser
	text   []byte
}

// hash covers what a draft holds after redaction, and nothing that depends on
// how its file was saved or on who imports it.
func (h *contentHasher) hash(d *draft) (digest, error) {
	content, err := h.parser.parse("{" + string(d.rest) + "}")
	if err != nil {
		return digest{}, err
	}
	return h.hashContent(d, content), nil
}

// hashContent takes d's time, and content for the rest of d. It reorders content.
func (h *contentHasher) hashContent(d *draft, content value) digest {
	content.items = slices.DeleteFunc(content.items, func(m member) bool { return m.name == "imported_by" || m.name == "redactions" })
	sortKeys(content)
	respelled := false
	for i, m := range content.items {
		if name := fold(strings.TrimSpace(m.name)); name != m.name {
			content.items[i].name, respelled = name, true
		}
	}
	if respelled {
		sortKeys(content)
	}
	h.text = h.text[:0]
	if d.timed {
		h.text = binary.BigEndian.AppendUint64(h.text, uint64(d.timestamp))
	}
	h.text = appendJSON(h.text, content)
	return sha256.Sum256(h.text)
}

func deriveID(d *draft, content digest, equalBefore uint32) {
	d.eventID, d.minted = derivedIDOf(d, content, equalBefore), false
}

func derivedIDOf(d *draft, content digest, equalBefore uint32) string {
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(append(make([]byte, 0, len(content)+4), content[:]...), equalBefore))
	return derivedIDStart(d) + hex.EncodeToString(sum[:9])
}

// derivedIDStart is the part of a derived id that no filter changes.
func derivedIDStart(d *draft) string {
	var stamp [8]byte
	binary.BigEndian.PutUint64(stamp[:], uint64(max(d.timestamp, 0)))
	return "audit_" + hex.EncodeToString(stamp[1:])
}

// A record that another release imported has the id of its content as that
// release redacted it. To find it again, the entries of the record's moment are
// searched for one that it resembles. The record then takes that entry's content
// hash for its own, and is counted as the other release counted it, so that each
// entry stands for one record only.

// maxMomentEntries is how many entries may share a moment for it to be searched.
const maxMomentEntries = 1000

// An earlierEntry is one that was in the log before this daemon started.
type earlierEntry struct {
	id, text string

	// These are filled in when a record is first compared with it.
	hash    digest
	content value // as today's filter leaves it
	entry   value
}

// hashAmong returns the content hash that d's id is derived from, given its own and the earlier entries of its moment.
func (c *equalCounter) hashAmong(earlier []earlierEntry, d *draft, own digest) digest {
	ownID := derivedIDOf(d, own, c.count(own))
	if len(earlier) > maxMomentEntries || slices.ContainsFunc(earlier, func(e earlierEntry) bool { return e.id == ownID }) {
		return own
	}
	for i := range earlier {
		e := &earlier[i]
		if e.entry.kind == jsonNull {
			e.read(d)
		}
		if derivedIDOf(d, e.hash, c.count(e.hash)) != e.id {
			continue // it stands for another record
		}
		now := d.entryBeside(e.entry)
		agree := func(key string) bool { return e.entry.get(key).text == now.get(key).text }
		if agree("source") && agree("principal_id") && fillsIn(e.content, senderContent(now)) {
			return e.hash
		}
	}
	return own
}

// read takes the time from d, which is of the same moment.
func (e *earlierEntry) read(d *draft) {
	e.entry, _ = parseJSON(e.text)
	e.content = redactAgain(e.entry)
	// The hash is of what stood after received_at in the draft, as it was stored.
	stored, _ := parseJSON(e.text)
	from := slices.IndexFunc(stored.items, func(m member) bool { return m.name == "received_at" }) + 1
	to := slices.IndexFunc(stored.items, func(m member) bool { return m.name == "imported_by" })
	if from <= to {
		e.hash = new(contentHasher).hashContent(d, objectValue(stored.items[from:to]...))
	}
}

// An equalCounter counts records by the first 64 bits of their content hash.
// Two records that share those bits still get different ids.
type equalCounter struct{ counts map[uint64]uint32 }

func (c *equalCounter) count(content digest) uint32 {
	return c.counts[binary.BigEndian.Uint64(content[:])]
}

// next returns how often it has been called with this hash before.
func (c *equalCounter) next(content digest) uint32 {
	if c.counts == nil {
		c.counts = map[uint64]uint32{}
	}
	key := binary.BigEndian.Uint64(content[:])
	c.counts[key]++
	return c.counts[key] - 1
}

// The spellings of a time that an import reads, beyond those of parseTime.

var (
	errOldTime       = errors.New("is not a time that can be read: write it like 2026-06-15T08:00:00Z")
	errAmbiguousDate = errors.New("is ambiguous, as its day and month could be swapped: write it like 2026-06-15T08:00:00Z")
	errAmbiguousZone = errors.New("names a time zone, and such names are ambiguous: write its offset, like +02:00")
)

// All of these match upper case.
var (
	dotNetTime  = regexp.MustCompile(`^/DATE\((\d+)(?:[+-]\d{4})?\)/$`) // as PowerShell writes it
	compactTime = regexp.MustCompile(`^((?:19|20)\d\d)(\d\d)(\d\d)(?:T?(\d\d)(\d\d)(\d\d)(\D.*)?)?$`)
	clockTime   = regexp.MustCompile(`(?:T|[ :_])(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?(?:\s?([AP])M)?`)
	zoneOffset  = regexp.MustCompile(`^(?:Z|UTC?|GMT)?(?: ?([+-])(\d\d?):?(\d\d)?(?: [A-Z]+| \(.*\)|\[.*\])?)?$`)
	zoneAndYear = regexp.MustCompile(`^(.*?) ?\b(\d{4})$`) // as date(1) ends
	dateWord    = regexp.MustCompile(`\d+(?:ST|ND|RD|TH)?|[^\d\s,./-]+`)
)

// parseOldTime reads a time that can mean only one moment. With no zone it is in UTC.
func parseOldTime(text string) (time.Time, error) {
	if len(text) > 4 && text[4] == '-' {
		if t, err := parseTimeOrDate(text, time.UTC); err == nil {
			return t, nil
		}
	}
	if len(text) > 100 {
		return time.Time{}, errOldTime
	}
	text = strings.ToUpper(strings.Join(strings.Fields(text), " "))
	if m := compactTime.FindStringSubmatch(text); m != nil {
		text = fmt.Sprintf("%s-%s-%s %s:%s:%s%s", m[1], m[2], m[3], cmp.Or(m[4], "0"), cmp.Or(m[5], "00"), cmp.Or(m[6], "00"), m[7])
	} else if m := dotNetTime.FindStringSubmatch(text); m != nil {
		text = m[1]
	}
	if n, err := strconv.ParseFloat(text, 64); err == nil {
		return parseOldUnixTime(text, n)
	}
	standard, err := respellTime(text)
	if err != nil {
		return time.Time{}, err
	}
	t, err := parseTime(standard, time.UTC)
	if err != nil {
		return t, errOldTime
	}
	return t, nil
}

// parseOldUnixTime also reads microseconds and nanoseconds. A small number is
// a year or a spreadsheet's count of days sooner than a moment before 1973.
func parseOldUnixTime(text string, n float64) (time.Time, error) {
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil && whole >= 1e17 {
		return time.UnixMicro(whole / 1e3).UTC(), nil
	} else if err == nil && whole >= 1e14 {
		return time.UnixMicro(whole).UTC(), nil
	}
	t, err := parseTime(text, time.UTC)
	if err != nil || n < 1e8 {
		return time.Time{}, errOldTime
	}
	return t, nil
}

// respellTime turns a date, and a clock time and zone if any, into RFC 3339.
func respellTime(text string) (string, error) {
	date, clock, zone := text, "00:00:00", ""
	for _, at := range clockTime.FindAllStringIndex(text, -1) {
		date = text[:at[0]]
		if len(dateWord.FindAllString(date, 2)) < 2 {
			continue
		}
		m := clockTime.FindStringSubmatch(text[at[0]:])
		hour, _ := strconv.Atoi(m[1])
		if m[5] != "" && (hour < 1 || hour > 12) {
			return "", errOldTime
		} else if m[5] == "A" {
			hour %= 12
		} else if m[5] == "P" {
			hour = hour%12 + 12
		}
		clock, zone = fmt.Sprintf("%02d:%s:%s%s", hour, m[2], cmp.Or(m[3], "00"), m[4]), strings.TrimSpace(text[at[1]:])
		break
	}
	if m := zoneAndYear.FindStringSubmatch(zone); m != nil && !zoneOffset.MatchString(zone) {
		date, zone = date+" "+m[2], m[1]
	}
	date, err := respellDate(date)
	if err != nil {
		return "", err
	}
	m := zoneOffset.FindStringSubmatch(zone)
	switch {
	case m == nil && spanOf(zone, 0, classUpper) == len(zone):
		return "", errAmbiguousZone
	case m == nil:
		return "", errOldTime
	}
	return fmt.Sprintf("%sT%s%s%02s:%02s", date, clock, cmp.Or(m[1], "+"), m[2], m[3]), nil
}

func respellDate(text string) (string, error) {
	var numbers []int
	year, yearFirst, month := 0, false, 0
	for _, word := range dateWord.FindAllString(text, -1) {
		digits := word[:spanOf(word, 0, classDigit)]
		n, _ := strconv.Atoi(digits)
		switch named := monthNamed(word); {
		case len(digits) == 4 && year == 0:
			year, yearFirst = n, len(numbers) == 0
		case len(digits) == 1 || len(digits) == 2:
			numbers = append(numbers, n)
		case named > 0 && month == 0:
			month = named
		case word != "AT" && !isWeekday(word):
			return "", errOldTime
		}
	}
	if month > 0 {
		numbers = append([]int{month}, numbers...)
	}
	if year == 0 || len(numbers) != 2 {
		return "", errOldTime
	}
	if month == 0 && !yearFirst && numbers[0] != numbers[1] {
		if numbers[0] > 12 {
			numbers[0], numbers[1] = numbers[1], numbers[0]
		} else if numbers[1] <= 12 {
			return "", errAmbiguousDate
		}
	}
	return fmt.Sprintf("%04d-%02d-%02d", year, numbers[0], numbers[1]), nil
}

func abbreviates(word, name string) bool {
	return len(word) >= 3 && len(word) <= len(name) && strings.EqualFold(word, name[:len(word)])
}

func monthNamed(word string) int {
	for month := time.January; month <= time.December; month++ {
		if abbreviates(word, month.String()) {
			return int(month)
		}
	}
	return 0
}

func isWeekday(word string) bool {
	for day := time.Sunday; day <= time.Saturday; day++ {
		if abbreviates(word, day.String()) {
			return true
		}
	}
	return false
}

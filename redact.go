package main

// Redaction removes secrets from an event before anything is written. This
// file walks the event; redact_names.go judges names, and redact_text.go finds
// secrets inside strings.

import (
	"strconv"
	"strings"
)

const redacted = "[redacted]"

// redactMembers redacts an object's keys and values in place, at any depth,
// and returns how many secrets it replaced. Keys that it makes equal at this
// outermost level are the caller's to tell apart.
func redactMembers(members []member) int {
	return redactObject(members, namePlain, false)
}

// redactObject treats each member as at least of the kind inherited.
func redactObject(members []member, inherited nameKind, distinct bool) (count int) {
	var changed, pairedValues []int
	for i := range members {
		m := &members[i]
		kind := max(inherited, classifyName(m.name))
		if name, n := redactText(m.name); n > 0 {
			m.name = name
			count += n + redactValue(&m.value, "", kind)
			count += redactValue(&m.value, "", max(inherited, classifyName(name)))
			changed = append(changed, i)
			continue
		}
		count += redactValue(&m.value, m.name, kind)
		if m.name == "value" || m.name == "Value" {
			pairedValues = append(pairedValues, i)
		}
	}
	if len(pairedValues) > 0 && labelsSecret(members) {
		for _, i := range pairedValues {
			count += redactValue(&members[i].value, "", nameSecret)
		}
	}
	if distinct && len(changed) > 0 {
		numberClashingKeys(members, changed)
	}
	return count
}

// labelsSecret recognises {"name":"DB_PASSWORD","value":…}, which is how HAR
// files and container specifications list headers and variables.
func labelsSecret(members []member) bool {
	for i := range members {
		switch members[i].name {
		case "name", "Name", "key", "Key", "header", "field":
			if isSecretName(members[i].text) {
				return true
			}
		}
	}
	return false
}

// numberClashingKeys renames each changed key that another member also has. The
// number is a position, so that nothing derived from the secret is kept.
func numberClashingKeys(members []member, changed []int) {
	uses := make(map[string]int, len(members))
	for i := range members {
		uses[members[i].name]++
	}
	for _, i := range changed {
		uses[members[i].name]--
	}
	n := 1
	for _, i := range changed {
		for uses[members[i].name] > 0 {
			n++
			members[i].name = redacted + " " + strconv.Itoa(n)
		}
		uses[members[i].name]++
	}
}

// redactValue redacts v, which stands under a name of that kind.
func redactValue(v *value, name string, kind nameKind) int {
	switch v.kind {
	case jsonNull, jsonBool:
		return 0
	case jsonNumber, jsonString:
		if kind == namePlain || !kind.hides(v.text) {
			if v.kind == jsonNumber {
				return 0
			}
			var count int
			v.text, count = redactString(v.text, len(v.text) >= minRandomRun && isIDName(name))
			if count == 0 || !kind.hides(v.text) {
				return count
			}
		}
	default:
		switch {
		case len(v.items) == 0:
			return 0
		case kind >= namePayload || kind == nameAmbiguous:
		case v.kind == jsonArray:
			return redactArray(v.items, name, kind)
		case kind == nameCounted:
			return redactObject(v.items, kind, true)
		default:
			return redactObject(v.items, namePlain, true)
		}
	}
	*v = stringValue(redacted)
	return 1
}

// redactArray redacts items as values of the array's own name. It also knows a
// command line, ["--password","…"], and a list of pairs, [["Cookie","…"]].
func redactArray(items []member, name string, kind nameKind) (count int) {
	for i := range items {
		v := &items[i].value
		count += redactValue(v, name, kind)
		if v.kind == jsonArray && len(v.items) == 2 && isSecretName(v.items[0].text) && !isSecretName(v.items[1].text) {
			count += redactValue(&v.items[1].value, "", nameSecret)
		}
		if i > 0 && strings.HasPrefix(items[i-1].text, "-") && !strings.HasPrefix(v.text, "--") {
			count += redactValue(v, name, flagKind(items[i-1].text, v.text))
		}
	}
	return count
}

// idHoldsSecret reports whether redaction would change an event name, id or
// handle. Such a string may look random. A colon in it is a namespace's, as in
// "secret:read", if the whole is only words.
func idHoldsSecret(id string) bool {
	if isPlainWords(id) {
		id = strings.ReplaceAll(id, ":", ".")
	}
	_, count := redactString(id, true)
	return count > 0
}

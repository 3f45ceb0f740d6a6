package main

// The spellings of a time that an import reads, beyond those of parseTime.

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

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
		if date = text[:at[0]]; len(dateWord.FindAllString(date, 2)) < 2 {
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

package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"github.com/agnivade/levenshtein"
)

// Table is one table of a Document. The keys that readers ask it for are the
// ones that it may hold.
type Table struct {
	doc      *Document
	key      toml.Key
	values   map[string]toml.Primitive
	asked    []string        // in order, for messages
	known    map[string]bool // those, and the ones already rejected
	children map[string]*Table
}

// Name is the last part of the table's header.
func (t *Table) Name() string { return t.key[len(t.key)-1] }

// Has reports whether the file gives the key.
func (t *Table) Has(key string) bool {
	_, given := t.values[key]
	return given
}

func (t *Table) ask(key string) (toml.Primitive, bool) {
	if !t.known[key] {
		t.asked = append(t.asked, key)
		t.markKnown(key)
	}
	value, given := t.values[key]
	return value, given
}

func (t *Table) markKnown(key string) {
	if t.known == nil {
		t.known = map[string]bool{}
	}
	t.known[key] = true
}

func (t *Table) release() {
	t.values, t.asked, t.known = nil, nil, nil
	for _, child := range t.children {
		child.release()
	}
}

// Get parses a key's value, quoted or not, into field. It reports whether the
// key was given and good; if not, field is left alone.
func Get[T any](t *Table, key string, field *T, parse func(string) (T, error)) bool {
	return t.read(key, func(text string) error {
		value, err := parse(text)
		if err == nil {
			*field = value
		}
		return err
	})
}

func (t *Table) read(key string, set func(text string) error) bool {
	value, given := t.ask(key)
	if !given {
		return false
	}
	text, err := asText(t.decode(value))
	if err == nil {
		err = set(text)
	}
	if err != nil {
		t.Errorf(key, "%v", err)
	} else if rateKey.MatchString(key) && looksLikeBits.MatchString(text) {
		t.Warnf(key, `%q is read as bytes a second, not bits: write it like "20MB/s"`, text)
	}
	return err == nil
}

var (
	rateKey = regexp.MustCompile(`(bandwidth|_rate)$`)
	// looksLikeBits draws no more than a warning, so that a config that loads goes on loading.
	looksLikeBits = regexp.MustCompile(`[kmgt]i?bps\s*$`)
)

func (t *Table) decode(value toml.Primitive) (decoded any) {
	_ = t.doc.meta.PrimitiveDecode(value, &decoded) // an empty interface takes anything
	return decoded
}

func asText(value any) (string, error) {
	switch v := value.(type) {
	case string:
		if strings.ContainsRune(v, utf8.RuneError) {
			return "", errors.New("the value is in an unknown code page: save the file as UTF-8")
		}
		return v, nil
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64), nil
	case int64, bool:
		return fmt.Sprint(v), nil
	}
	return "", errors.New("give one value here, not a list, a table or a date")
}

// list returns the values of a key that holds a list, or a single value.
func (t *Table) list(key string) []string {
	value, given := t.ask(key)
	if !given {
		return nil
	}
	items, isList := t.decode(value).([]any)
	if !isList {
		items = []any{t.decode(value)}
	}
	var texts []string
	for _, item := range items {
		text, err := asText(item)
		if err != nil {
			t.Errorf(key, `write a list like ["a", "b"]`)
			return nil
		}
		texts = append(texts, text)
	}
	return texts
}

// Path is a parser for Get. It makes a path absolute, from the file's directory.
func (t *Table) Path(text string) (string, error) {
	switch {
	case strings.TrimSpace(text) == "":
		return "", errors.New("the path is empty: give one, or remove the line")
	case strings.ContainsAny(text, "\x00\n"):
		return "", fmt.Errorf("%q holds a control character: remove it", text)
	case strings.HasPrefix(text, "~/"):
		return "", fmt.Errorf("%q starts with ~, which only a shell expands: write the whole path", text)
	case filepath.IsAbs(text):
		return filepath.Clean(text), nil
	}
	return filepath.Join(t.doc.dir, text), nil
}

// Table returns the table under a key, which is empty if the file has none.
func (t *Table) Table(key string) *Table {
	if child := t.children[key]; child != nil {
		return child
	}
	child := &Table{doc: t.doc, key: append(slices.Clone(t.key), key)}
	if value, given := t.ask(key); given {
		switch t.decode(value).(type) {
		case map[string]any:
			_ = t.doc.meta.PrimitiveDecode(value, &child.values) // so does a Primitive
		case []map[string]any:
			t.Errorf(key, "write the header with single brackets, and a name for each table")
		default:
			t.Errorf(key, "must be a table: write [%s] on a line of its own, and its keys below", child.key)
		}
	}
	if t.children == nil {
		t.children = map[string]*Table{}
	}
	t.children[key] = child
	return child
}

// Tables returns the tables [key.NAME], in order of name.
func (t *Table) Tables(key string) []*Table {
	group := t.Table(key)
	var tables []*Table
	for _, name := range slices.Sorted(maps.Keys(group.values)) {
		if _, isTable := t.decode(group.values[name]).(map[string]any); isTable {
			tables = append(tables, group.Table(name))
		} else {
			group.ask(name)
			group.Errorf(name, "belongs in a table with a name: write [%s.NAME] above it", group.key)
		}
	}
	return tables
}

// Errorf records a mistake in a key, or in the table itself if key is empty.
func (t *Table) Errorf(key, format string, args ...any) {
	t.note(&t.doc.mistakes, key, fmt.Sprintf(format, args...))
}

// Warnf is Errorf for what does not make the file unusable.
func (t *Table) Warnf(key, format string, args ...any) {
	t.note(&t.doc.warnings, key, fmt.Sprintf(format, args...))
}

func (t *Table) note(remarks *[]remark, key, message string) {
	if len(*remarks) < maxMistakes {
		where, line := t.position(key)
		*remarks = append(*remarks, remark{line, where + ": " + message})
	}
}

// position returns "file:line: table.key". A missing key is where its table is.
func (t *Table) position(key string) (where string, line int) {
	name := t.key
	if key != "" {
		name = append(slices.Clone(name), key)
	}
	where = t.doc.file
	if line = cmp.Or(t.doc.outline.find(name), t.doc.outline.find(t.key)); line > 0 {
		where += ":" + strconv.Itoa(line)
	}
	if len(name) > 0 {
		where += ": " + name.String()
	}
	return where, line
}

func (t *Table) rejectUnknown() {
	for _, key := range slices.Sorted(maps.Keys(t.values)) {
		if child := t.children[key]; child != nil {
			child.rejectUnknown()
		} else if !t.known[key] && len(t.doc.mistakes) < maxMistakes {
			t.markKnown(key) // so that it is reported once
			t.Errorf(key, "unknown key: %s", t.fixFor(key, t.asked))
		}
	}
}

func (t *Table) fixFor(key string, known []string) string {
	root := t.doc.root
	if t != root && root.children[key] == nil && slices.Contains(root.asked, key) {
		return "move it to the top of the file, above the first [table]"
	}
	if place := t.misplaced(key); place != "" && !slices.Contains(known, canonical(key)) {
		return place
	}
	if near := Meant(key, known); near != "" {
		return fmt.Sprintf("did you mean %q?", near)
	}
	if _, isTable := t.decode(t.values[key]).(map[string]any); isTable && len(t.key) == 2 {
		return fmt.Sprintf("a name with a dot needs quotes, as in [%s.%q]", t.key[0], t.Name()+"."+key)
	}
	return "the keys here are " + strings.Join(known, ", ")
}

// Nearest returns the known word that word is likely a slip for, if any.
func Nearest(word string, known []string) string {
	const longestSlip = 100
	if len(word) > longestSlip {
		return ""
	}
	word = strings.ToLower(word)
	best, least := "", min(max(2, len(word)/3), len(word)/2)+1
	for _, candidate := range known {
		if distance := levenshtein.ComputeDistance(word, strings.ToLower(candidate)); distance < least {
			best, least = candidate, distance
		}
	}
	return best
}

// OneOf returns a parser for Get that takes only the given words.
func OneOf[Word ~string](words ...Word) func(string) (Word, error) {
	return func(text string) (Word, error) {
		if word := Word(strings.ToLower(strings.TrimSpace(text))); slices.Contains(words, word) {
			return word, nil
		}
		names := make([]string, len(words))
		for i, word := range words {
			names[i] = string(word)
		}
		if near := Nearest(text, names); near != "" {
			return "", fmt.Errorf("%q is unknown: did you mean %q?", text, near)
		}
		return "", fmt.Errorf("%q is unknown: write one of %s", text, strings.Join(names, ", "))
	}
}

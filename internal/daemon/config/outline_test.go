package config

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
)

func numbered(n int, format string) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestDocumentsThatWouldExhaustTheParserAreRefused(t *testing.T) {
	const n, deep, long, many = 30_000, "nested too deeply", "too long", "too many"
	dotted := "a" + strings.Repeat(".a", n)
	for name, c := range map[string]struct{ text, want string }{
		"dotted key":            {dotted + " = 1", deep},
		"quoted parts":          {"a" + strings.Repeat(` . "" . ''`, n) + " = 1", deep},
		"header":                {"[" + dotted + "]", deep},
		"array header":          {"[[" + dotted + "]]", deep},
		"key in a table":        {"a = {b = 1, " + dotted + " = 1}", deep},
		"lists":                 {"a = " + strings.Repeat("[\n", n), deep},
		"inline tables":         {"a = " + strings.Repeat("{a =", n), deep},
		"tables in lists":       {"a = " + strings.Repeat("[1, {b = 2, a = ", n), deep},
		"after a comment":       {"# \"\"\"\n" + dotted + " = 1", deep},
		"after a literal":       {"b = '\\'\nc = '''\n''x''''\n" + dotted + " = 1", deep},
		"after escaped quotes":  {`b = """ \""" ""\" """"` + "\n" + `c = ["\\", "#", {` + dotted + " = 1}]", deep},
		"long table, many keys": {"[" + strings.Repeat("a", n) + "]\n" + numbered(n, "k%d = 1\n"), long},
		"long name of a list":   {strings.Repeat("a", n) + " = [" + strings.Repeat("[],", n) + "]", long},
		"many keys":             {numbered(maxEntries/7+1, "%d.a.a.a.a.a.a=1\n"), many},
	} {
		if _, err := parseDocument("f", []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %.200v, want %q", name, err, c.want)
		}
	}
}

func TestOutlineIgnoresWhatStringsAndCommentsHold(t *testing.T) {
	junk := strings.Repeat("a.[{", 300)
	text := fmt.Sprintf("# %[1]s\n[t.'x.y']\na = '%[1]s'\nb = \"\"\"\n%[1]s\"\"\"\nc = [1.5, # %[1]s\n {\"d\" = 2}]\ne.f = \"\\\"%[1]s\"\n", junk)
	doc, err := parseDocument("f", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	for key, want := range map[string]int{"": 2, "a": 3, "b": 4, "c": 6, "c d": 7, "e f": 8, "g": 0} {
		if got := doc.outline.find(append([]string{"t", "x.y"}, strings.Fields(key)...)); got != want {
			t.Errorf("key %q is on line %d, want %d", key, got, want)
		}
	}
}

// Finding a mistake's line must not cost a pass over the file for each key below it.
func TestAMistakeAboveManyKeysCostsLittle(t *testing.T) {
	text := []byte(numbered(5000, "unknown.k%d = 1\n"))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	doc, err := parseDocument("f", text)
	if err == nil {
		_, err = read(doc)
	}
	runtime.ReadMemStats(&after)
	if spent := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.HasPrefix(err.Error(), "f:1: unknown") || spent > 1000*uint64(len(text)) {
		t.Errorf("got %v for %d bytes allocated", err, spent)
	}
}

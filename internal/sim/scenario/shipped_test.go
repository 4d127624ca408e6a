package scenario

import (
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"flubber/blk"
)

var update = flag.Bool("update", false, "rewrite the table in docs/policies.md")

const (
	shipped = "../../../etc/scenarios"
	page    = "../../../docs/policies.md"
)

var (
	tableOnPage = regexp.MustCompile(`(?m)^\| Policy \|.*\n(\|.*\n)+`)
	number      = regexp.MustCompile(`[\d.]*\d`)
)

// beyondTheModel is the scenario whose targets the modelled disk cannot carry.
const beyondTheModel = "write"

func TestShippedScenariosGiveTheTableInTheDocs(t *testing.T) {
	files, err := filepath.Glob(filepath.Join(shipped, "*.toml"))
	check(t, err)
	var comparisons []*Comparison
	for _, file := range files {
		s, err := Load(file)
		if check(t, err); len(s.Warnings) > 0 {
			t.Error(s.Warnings)
		}
		c := compare(t, s, s.Policies()...)
		if len(c.Outcomes[0].Misses) > 0 && nameOf(c) != beyondTheModel {
			t.Errorf("the default policy misses a target:\n%s", text(t, c))
		}
		comparisons = append(comparisons, c)
	}

	content, err := os.ReadFile(page)
	check(t, err)
	want := table(comparisons)
	if *update {
		content = tableOnPage.ReplaceAllLiteral(content, []byte(want))
		check(t, os.WriteFile(page, content, 0o644))
	}
	if !alike(string(tableOnPage.Find(content)), want) {
		t.Errorf("%s is out of date: run \"go test ./internal/sim/scenario -update\" to give it\n%s", page, want)
	}
}

func nameOf(c *Comparison) string { return strings.TrimSuffix(filepath.Base(c.Scenario), ".toml") }

// table has a row for each policy and a column for each scenario.
func table(comparisons []*Comparison) string {
	lines := []string{"| Policy |", "| --- |"}
	for _, o := range comparisons[0].Outcomes {
		lines = append(lines, fmt.Sprintf("| `%s` |", o.Policy))
	}
	for _, c := range comparisons {
		lines[0] += fmt.Sprintf(" `%s` |", nameOf(c))
		lines[1] += " ---: |"
		for i, o := range c.Outcomes {
			var bandwidth blk.Bandwidth
			for _, vm := range o.VMs {
				bandwidth += vm.Bandwidth
			}
			met, of := o.met()
			lines[2+i] += fmt.Sprintf(" %d/%d, %.1f |", met, of, bandwidth/1e6)
		}
	}
	return strings.Join(lines, "\n") + "\n"
}

// alike lets figures differ by 5%, since processors round differently and a run magnifies that.
func alike(a, b string) bool {
	return number.ReplaceAllString(a, "") == number.ReplaceAllString(b, "") &&
		slices.EqualFunc(number.FindAllString(a, -1), number.FindAllString(b, -1), func(a, b string) bool {
			x, _ := strconv.ParseFloat(a, 64)
			y, _ := strconv.ParseFloat(b, 64)
			return math.Abs(x-y) <= 0.05*y
		})
}

// Package columns lines up text for a terminal.
package columns

import (
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// Align says which side of its column a cell keeps to.
type Align bool

// Names go on the left, and numbers on the right.
const (
	Left  Align = false
	Right Align = true
)

// Lines returns a line for each row, with gap spaces between the columns. A row
// has at most one cell for each Align.
func Lines(rows [][]string, gap int, aligns ...Align) []string {
	widths := make([]int, len(aligns))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], Width(cell))
		}
	}
	lines := make([]string, len(rows))
	for n, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			padding := strings.Repeat(" ", widths[i]-Width(cell))
			if aligns[i] == Right {
				cell, padding = padding+cell, ""
			}
			line.WriteString(cell + padding + strings.Repeat(" ", gap))
		}
		lines[n] = strings.TrimRight(line.String(), " ")
	}
	return lines
}

// Width returns how many of a terminal's cells printable text takes.
func Width(s string) (cells int) {
	for _, r := range s {
		cells += runeWidth(r)
	}
	return cells
}

func runeWidth(r rune) int {
	switch kind := width.LookupRune(r).Kind(); {
	case unicode.In(r, unicode.Mn, unicode.Me):
		return 0
	case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
		return 2
	default:
		return 1
	}
}

// Cut shortens s to a number of cells by dropping its end.
func Cut(s string, cells int) string {
	for i, r := range s {
		if cells -= runeWidth(r); cells < 0 {
			return s[:i]
		}
	}
	return s
}

// Squeeze shortens a name to a number of cells by putting ~ for its middle,
// since names tend to differ at either end.
func Squeeze(name string, cells int) string {
	if Width(name) <= cells {
		return name
	}
	head, tail := Cut(name, cells/2), []rune(name)
	for len(tail) > 0 && Width(head+"~"+string(tail)) > cells {
		tail = tail[1:]
	}
	return head + "~" + string(tail)
}

// Wrap breaks text at spaces into lines of at most a number of cells.
func Wrap(text string, cells int) (lines []string) {
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && Width(lines[last]+" "+word) <= cells {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

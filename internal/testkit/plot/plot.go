// Package plot tests a controller by a script whose expected output is a small
// text plot. "go test -rewrite" redraws the plots.
//
// Each line of a script is a number of steps, and settings that hold from then on:
//
//	plot
//	20 iops=2000 a.weight=1
//	40 b.weight=3
//	----
package plot

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
)

// rows is the height of a plot, above its row for zero.
const rows = 10

// Settings are a script's values by key. One that is not set is zero.
type Settings map[string]float64

// Step runs the controller for one column, and adds a value to each line.
type Step func(Settings, *Plot)

// Run runs each script of a file on a controller that begin sets up afresh.
func Run(t *testing.T, path string, begin func() Step) {
	t.Helper()
	datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
		step, settings, p := begin(), Settings{}, &Plot{}
		number := func(text string) float64 {
			x, err := strconv.ParseFloat(text, 64)
			if err != nil {
				d.Fatalf(t, "%v", err)
			}
			return x
		}
		for line := range strings.Lines(d.Input) {
			words := strings.Fields(line)
			for _, word := range words[1:] {
				key, value, _ := strings.Cut(word, "=")
				settings[key] = number(value)
			}
			p.changes = append(p.changes, p.columns)
			for range int(number(words[0])) {
				step(settings, p)
				p.columns++
			}
		}
		return p.String()
	})
}

// Plot is some lines on one scale.
type Plot struct {
	names   []string
	points  []point
	changes []int // the columns at which a line of the script begins
	columns int
}

type point struct {
	name   string
	column int
	value  float64
}

// Add sets a line's value in the present column. The line is drawn with its name's first letter.
func (p *Plot) Add(name string, value float64) {
	if !slices.Contains(p.names, name) {
		p.names = append(p.names, name)
	}
	p.points = append(p.points, point{name, p.columns, value})
}

// String draws * where lines meet, and ends with each line's last value.
func (p *Plot) String() string {
	var highest float64
	last := map[string]float64{}
	for _, at := range p.points {
		highest, last[at.name] = max(highest, at.value), at.value
	}
	unit := roundUp(highest / (rows + 0.4))
	var grid [rows + 1][]byte
	for i := range grid {
		grid[i] = bytes.Repeat([]byte{' '}, p.columns)
	}
	for _, at := range p.points {
		// The nudge keeps a value that is just between two rows from moving with the processor's rounding.
		if cell := &grid[int(max(0, at.value/unit)+0.5001)][at.column]; *cell == ' ' {
			*cell = at.name[0]
		} else {
			*cell = '*'
		}
	}
	var text strings.Builder
	for i := int(highest/unit + 0.5001); i >= 0; i-- {
		fmt.Fprintf(&text, "%5.4g |%s\n", float64(i)*unit, bytes.TrimRight(grid[i], " "))
	}
	axis := bytes.Repeat([]byte{'-'}, p.columns)
	for _, column := range p.changes {
		axis[column] = '^'
	}
	fmt.Fprintf(&text, "      +%s\n", axis)
	var ends []string
	for _, name := range p.names {
		ends = append(ends, fmt.Sprintf("%s %.*f", name, max(0, 1-int(math.Floor(math.Log10(unit)))), last[name]))
	}
	return text.String() + "in the end: " + strings.Join(ends, ", ") + "\n"
}

// roundUp returns 1, 2 or 5 times a power of ten.
func roundUp(x float64) float64 {
	if x <= 0 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(x)))
	for _, digit := range []float64{1, 2, 5} {
		if x <= digit*power {
			return digit * power
		}
	}
	return 10 * power
}

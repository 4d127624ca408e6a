// Package top shows the daemon's status as a live table in a terminal.
package top

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/columns"
	"flubber/internal/operator/trace"
	"flubber/internal/units"
	"flubber/tapdisk"
)

// style is the parameter of a terminal's SGR sequence.
type style string

const (
	plain   style = ""
	bold    style = "1"
	faint   style = "2"
	reverse style = "7"
	red     style = "31"
	alarm   style = "1;31"
)

type line struct {
	text  string
	style style
}

// table is a status laid out for a width.
type table struct {
	summary, heading string
	body             []line
}

// row is a VM on one disk, or on all of its disks.
type row struct {
	name   string
	usage  control.Usage
	target control.SLO
	miss   tapdisk.Miss
}

type section struct {
	title line
	rows  []row
}

func newTable(status control.Status, width int) table {
	sections := sectionsOf(status)
	var rows []row
	for _, s := range sections {
		rows = append(rows, s.rows...)
	}
	lines := layOut(rows, width)
	t := table{summary: summarize(status), heading: lines[0]}
	for _, s := range sections {
		t.body = append(t.body, s.title)
		for _, r := range s.rows {
			lines = lines[1:]
			t.body = append(t.body, line{lines[0], r.style()})
		}
	}
	t.body = append(t.body, notes(status, width)...)
	return t
}

func summarize(status control.Status) string {
	missing := 0
	for _, vm := range status.VMs {
		if vm.Miss != "" {
			missing++
		}
	}
	s := count(len(status.VMs), "VM") + " on " + count(len(status.Disks), "disk")
	if missing == 0 {
		s += ", no target missed"
	} else {
		s += fmt.Sprintf(", %d missing a target", missing)
	}
	failing := 0
	for _, v := range status.Volumes {
		if v.Error != "" || v.Failure() != "" {
			failing++
		}
	}
	if failing > 0 {
		s += ", " + count(failing, "volume") + " FAILING"
	}
	if len(status.Warnings) > 0 {
		s += ", " + count(len(status.Warnings), "warning")
	}
	return s
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// sectionsOf gives a section for each disk, and one for the VMs that are on
// several, since a floor is owed in total. Trouble comes first.
func sectionsOf(status control.Status) []section {
	onDisk := map[string][]row{}
	var spread []row
	for _, vm := range status.VMs {
		target, failure := vm.Target, tapdisk.Miss(vm.Failure) // which says more than the miss that it causes
		if len(vm.Disks) > 1 {
			spread = append(spread, row{vm.Name, vm.Usage, target, cmp.Or(failure, vm.Miss)})
			target = control.SLO{LatencySeconds: target.LatencySeconds, P99Seconds: target.P99Seconds}
		}
		for _, part := range vm.Disks {
			onDisk[part.Disk] = append(onDisk[part.Disk], row{vm.Name, part.Usage, target, cmp.Or(failure, part.Miss)})
		}
	}
	var sections []section
	for _, disk := range status.Disks {
		s := section{diskTitle(disk), onDisk[disk.Name]}
		if background := (row{name: "(bg jobs)", usage: disk.Background}); !background.idle() {
			s.rows = append(s.rows, background)
		}
		if !disk.Responding {
			s.rows = nil
		}
		sections = append(sections, s)
	}
	if len(spread) > 0 {
		sections = append(sections, section{line{"VMs on several disks, in total", bold}, spread})
	}
	for _, s := range sections {
		slices.SortStableFunc(s.rows, func(a, b row) int { return cmp.Compare(a.rank(), b.rank()) })
	}
	slices.SortStableFunc(sections, func(a, b section) int { return cmp.Compare(a.rank(), b.rank()) })
	return sections
}

// stallSeconds is how long a device may be silent before that is news.
const stallSeconds = 2

func diskTitle(d control.Disk) line {
	name := "disk " + columns.Squeeze(trace.Printable(d.Name), 20)
	switch {
	case !d.Responding:
		return line{name + ": NOT RESPONDING", alarm}
	case d.StalledSeconds >= stallSeconds:
		return line{fmt.Sprintf("%s: STALLED for %s with %d in flight", name, formatTime(d.StalledSeconds), d.InFlight), alarm}
	}
	title := line{fmt.Sprintf("%s: %s busy, %s promised", name, formatShare(d.Busy), formatShare(d.Promised)), bold}
	if d.Promised > 1 {
		title = line{title.text + " (overbooked)", red}
	}
	title.text += fmt.Sprintf(", %d in flight, %s + %s", d.InFlight, d.VBC, d.VLC)
	return title
}

func formatShare(share float64) string { return units.FormatShare(blk.Share(share)) }

func (s section) rank() int {
	switch {
	case s.title.style == alarm:
		return 0
	case s.title.style == red, len(s.rows) > 0 && s.rows[0].miss != "":
		return 1
	default:
		return 2
	}
}

func (r row) idle() bool { return r.usage.Actual.IOPS == 0 && r.usage.Pending == 0 }

// rank orders rows coarsely, so that they do not jump about between updates.
func (r row) rank() int { return slices.Index([]style{red, plain, faint}, r.style()) }

func (r row) style() style {
	switch {
	case r.miss != "":
		return red
	case r.idle():
		return faint
	default:
		return plain
	}
}

// notes spells out the warnings, and what to do about each miss.
func notes(status control.Status, width int) (lines []line) {
	add := func(text string) {
		wrapped := columns.Wrap(trace.Printable(text), width-2)
		for i, text := range wrapped {
			lines = append(lines, line{text: strings.Repeat("  ", min(i, 1)) + text})
		}
	}
	for _, warning := range status.Warnings {
		add("Warning: " + warning)
	}
	for _, vm := range status.VMs {
		if vm.Advice != "" {
			add(vm.Name + ": " + vm.Advice)
		}
	}
	if len(lines) > 0 {
		lines = slices.Insert(lines, 0, line{})
	}
	return lines
}

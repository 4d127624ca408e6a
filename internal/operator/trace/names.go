package trace

import (
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"flubber/blktrace"
)

const (
	maxNames    = 1 << 17
	maxNameSize = 128

	// UnknownPID has the requests whose sender a trace does not show.
	UnknownPID blktrace.PID = math.MaxUint32
)

// Names holds what a trace calls its processes, made printable.
type Names map[blktrace.PID]string

// Set names a process, unless very many have names already.
func (n Names) Set(pid blktrace.PID, name string) {
	if _, known := n[pid]; known || len(n) < maxNames {
		n[pid] = ShortName(name)
	}
}

// Of returns the name of a process, or else its number.
func (n Names) Of(pid blktrace.PID) string {
	if name := n[pid]; name != "" {
		return name
	} else if pid == UnknownPID {
		return "(unknown)"
	}
	return strconv.Itoa(int(pid))
}

// ShortName returns a name from a trace, printable and of bounded length.
func ShortName(name string) string {
	name = Printable(name[:min(len(name), maxNameSize)])
	return strings.Clone(strings.ToValidUTF8(name[:min(len(name), maxNameSize)], ""))
}

// Printable spells out, as Go would, whatever in s could steer a terminal or
// hide text: any process can choose its own name.
func Printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r != utf8.RuneError && strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		}
		s = s[size:]
	}
	return b.String()
}

package trace

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/blktrace"
)

// parse reads steps such as "Q R 0+8 by 1", in sectors. Step n happens at time n.
func parse(t *testing.T, script string) (records []blktrace.Record) {
	t.Helper()
	for n, step := range strings.Split(script, ", ") {
		var kind, op rune
		r := blktrace.Record{At: blk.Time(n), Failed: strings.HasSuffix(step, "failed")}
		if _, err := fmt.Sscanf(step, "%c %c %d+%d by %d", &kind, &op, &r.Address, &r.Length, &r.PID); err != nil {
			t.Fatalf("%q: %v", step, err)
		}
		r.Kind, r.Op = blktrace.Kind(strings.IndexRune(" QXDRC", kind)), blk.Op(strings.IndexRune("RWFD", op))
		r.Address, r.Length = 512*r.Address, 512*r.Length
		records = append(records, r)
	}
	return records
}

func TestMatcherFollowsRequests(t *testing.T) {
	for _, c := range []struct {
		name   string
		exact  bool
		script string
		want   []string // "PID: queued dispatched completed"
	}{
		{"ended by other processes", false, "Q R 0+8 by 1, D R 0+8 by 9, C R 0+8 by 0", []string{"1: 0 1 2"}},
		{"merged at both ends", false, "Q W 8+8 by 1, Q W 16+8 by 2, Q W 0+8 by 3, D W 0+24 by 9, C W 0+24 by 0", []string{"3: 2 3 4", "1: 0 3 4", "2: 1 3 4"}},
		{"split, the rest first", false, "Q R 0+16 by 1, X R 0+8 by 1, D R 8+8 by 1, D R 0+8 by 1, C R 8+8 by 0, C R 0+8 by 0", []string{"1: 0 2 5"}},
		{"split and queued again", false, "Q R 0+16 by 1, X R 0+8 by 1, Q R 8+8 by 1, D R 0+16 by 1, C R 0+16 by 0, Q R 8+8 by 2, D R 8+8 by 2, C R 8+8 by 0", []string{"1: 0 3 4", "2: 5 6 7"}},
		{"completed in parts", false, "Q R 0+16 by 1, D R 0+16 by 1, C R 0+8 by 0, C R 8+8 by 0", []string{"1: 0 1 3"}},
		{"requeued", false, "Q R 0+8 by 1, D R 0+8 by 1, R R 0+8 by 0, D R 0+8 by 9, C R 0+8 by 0", []string{"1: 0 1 4"}},
		{"one address, two lengths", false, "Q R 0+8 by 1, Q R 0+64 by 2, D R 0+64 by 9, D R 0+8 by 9, C R 0+8 by 0, C R 0+64 by 0", []string{"1: 0 3 4", "2: 1 2 5"}},
		{"one flush for two", false, "Q F 0+0 by 1, Q F 0+0 by 2, D F 0+0 by 9, C F 0+0 by 0, C W 0+0 by 0, C W 0+0 by 0", []string{"1: 0 2 3", "2: 1 2 3"}},
		{"no queue events", false, "D W 0+8 by 1, C W 0+8 by 0", []string{"1: 0 0 1"}},
		{"no dispatch events", false, "Q W 0+8 by 1, C W 0+8 by 0", []string{"1: 0 0 1"}},
		{"begun before the trace", true, "C R 8+8 by 1, D R 0+8 by 1, C R 0+8 by 1", []string{"1: 0 0 0 end only", "1: 0 1 2 end only"}},
		{"at the device before a kernel's trace", false, "Q R 0+8 by 1, C R 8+8 by 9, C R 0+8 by 9", []string{"4294967295: 1 1 1 end only", "1: 0 0 2"}},
		{"a flush with no queue event", false, "D F 0+0 by 1, C F 0+0 by 0, C W 0+0 by 0", []string{"1: 0 0 1"}},
		{"a flush that is part of a write", false, "Q W 0+8 by 1, D F 0+0 by 9, C F 0+0 by 0, D W 0+8 by 9, C W 0+8 by 0", []string{"1: 0 3 4"}},
		{"issued twice", false, "D W 0+8 by 1, D W 0+8 by 9, C W 0+8 by 0, D W 0+8 by 1, C W 0+8 by 0", []string{"1: 0 0 2", "1: 3 3 4"}},
		{"a flush issued twice", false, "D F 0+0 by 1, D F 0+0 by 9, C F 0+0 by 0, D F 0+0 by 1, C F 0+0 by 0", []string{"1: 0 0 2", "1: 3 3 4"}},
		{"merged and issued twice", false, "Q W 0+8 by 1, Q W 8+8 by 2, D W 0+16 by 9, D W 0+16 by 9, C W 0+16 by 0, Q W 0+16 by 1, D W 0+16 by 1, C W 0+16 by 0", []string{"1: 0 2 4", "2: 1 2 4", "1: 5 6 7"}},
		{"requeued with no queue event", false, "D W 0+8 by 1, R W 0+8 by 0, D W 0+8 by 9, C W 0+8 by 0", []string{"1: 0 0 3"}},
		{"issued twice, then two alike", false, "D R 0+8 by 1, D R 0+8 by 9, C R 0+8 by 0, D R 0+8 by 1, D R 0+8 by 2, C R 0+8 by 0, C R 0+8 by 0", []string{"1: 0 0 2", "1: 3 3 5", "2: 4 4 6"}},
		{"each VM's own flush", true, "Q F 0+0 by 1, Q F 0+0 by 2, Q F 0+0 by 2, D F 0+0 by 2, C F 0+0 by 2, D F 0+0 by 1, C F 0+0 by 1", []string{"2: 1 3 4", "1: 0 5 6"}},
		{"canceled", true, "Q R 0+8 by 1, C R 0+8 by 1 failed", []string{"1: 0 1 1"}},
	} {
		var got []string
		m := Matcher{Exact: c.exact, Ended: func(p *Passage) {
			got = append(got, fmt.Sprintf("%d: %d %d %d", p.PID, p.Queued, p.Dispatched, p.Completed)+map[Seen]string{EndOnly: " end only"}[p.Seen])
		}}
		for _, r := range parse(t, c.script) {
			m.Add(&r)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestMatcherIsBoundedWithoutCompletions(t *testing.T) {
	var m Matcher
	for i := range maxPieces + 10 {
		m.Add(&blktrace.Record{Kind: blktrace.Queued, Address: blk.Address(i), Length: 1})
	}
	if m.waiting.size != 10 || len(m.waiting.places) != 10 {
		t.Errorf("holds %d pieces at %d places", m.waiting.size, len(m.waiting.places))
	}
}

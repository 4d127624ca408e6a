package checkpoint

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Group is the open volumes that lie in one file or device, so that each one's
// writes show in the counters of all. The zero Group is empty.
type Group struct {
	audits atomic.Pointer[[]*audit] // of the volumes that have checkpoints; replaced and never changed

	mu      sync.Mutex // never held over I/O
	open    int
	found   Counters // before any of them was written
	leaving []func()
}

// join returns the first member's reading, which may be the one that it is given.
func (g *Group) join(now Counters) (found Counters) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open++; g.open == 1 {
		g.found = now
	}
	return g.found
}

// leave calls then: at once, or if last is set, when no member is open any more.
func (g *Group) leave(last bool, then func()) {
	g.mu.Lock()
	due := []func(){then}
	if g.open--; g.open == 0 {
		due, g.leaving = append(due, g.leaving...), nil
	} else if last {
		due, g.leaving = nil, append(g.leaving, then)
	}
	g.mu.Unlock()
	for _, f := range due {
		f()
	}
}

func (g *Group) watching() []*audit {
	if audits := g.audits.Load(); audits != nil {
		return *audits
	}
	return nil
}

// tell says whether a is to be told of the members' writes.
func (g *Group) tell(a *audit, wanted bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	audits := slices.DeleteFunc(slices.Clone(g.watching()), func(other *audit) bool { return other == a })
	if wanted {
		audits = append(audits, a)
	}
	g.audits.Store(&audits)
}

package report

import (
	"cmp"
	"slices"
)

// line is one VM across the runs that are compared.
type line struct {
	label    string
	vms      []*VM // by run; nil where it is absent
	requests int64
	owed     bool // it has a target
	missed   bool
}

// compare sets each VM beside its namesakes, the most telling first: those that
// missed a target, then those that have one, then the busiest.
func compare(runs []*Run) []*line {
	var lines []*line
	byLabel := map[string]*line{}
	for i, run := range runs {
		for _, vm := range run.VMs {
			l := byLabel[vm.label]
			if l == nil || l.vms[i] != nil {
				l = &line{label: vm.label, vms: make([]*VM, len(runs))}
				lines, byLabel[vm.label] = append(lines, l), l
			}
			l.vms[i] = vm
			l.requests += vm.Requests.Sum()
			l.owed = l.owed || vm.Target != Target{}
			l.missed = l.missed || vm.Missed.any()
		}
	}
	slices.SortStableFunc(lines, func(a, b *line) int {
		if order := cmp.Compare(a.rank(), b.rank()); order != 0 || a.owed && a.requests > 0 {
			return cmp.Or(order, cmp.Compare(a.label, b.label))
		}
		return cmp.Compare(b.requests, a.requests)
	})
	return lines
}

func (l *line) rank() int {
	switch {
	case l.missed:
		return 0
	case l.requests == 0:
		return 3
	case l.owed:
		return 1
	default:
		return 2
	}
}

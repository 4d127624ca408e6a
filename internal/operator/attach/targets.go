package attach

import (
	"cmp"
	"slices"

	"flubber/internal/daemon/control"
)

// Disk is a disk that a libvirt guest has.
type Disk struct {
	Target string // such as vda
	Socket string // if it is a vhost-user disk
}

// targets names the volumes' disks. Each keeps the name that the guest has for it, or takes the first free one.
func (g Guest) targets() (names []string) {
	disks := slices.Clone(g.Disks)
	for _, v := range g.Volumes {
		at := slices.IndexFunc(disks, func(k Disk) bool { return k.Socket == v.VhostSocket })
		for n := 0; at < 0; n++ {
			if name := "vd" + letters(n); !slices.ContainsFunc(disks, func(k Disk) bool { return k.Target == name }) {
				at, disks = len(disks), append(disks, Disk{name, v.VhostSocket})
			}
		}
		names = append(names, disks[at].Target)
	}
	return names
}

// GuessDisks returns the disks that the guest of some volumes is likely to have
// besides them: its VM's other volumes. The one that is named after the VM
// comes first, then those in use, and then the rest by name.
func GuessDisks(named, all []control.Volume) (disks []Disk) {
	rank := func(v control.Volume) int {
		switch {
		case v.Name == v.VM:
			return 0
		case v.Attached:
			return 1
		}
		return 2
	}
	ofVM := slices.DeleteFunc(slices.Clone(all), func(v control.Volume) bool { return v.VM != named[0].VM })
	slices.SortFunc(ofVM, func(a, b control.Volume) int { return cmp.Or(rank(a)-rank(b), cmp.Compare(a.Name, b.Name)) })
	for n, v := range ofVM {
		if !slices.ContainsFunc(named, func(other control.Volume) bool { return other.Name == v.Name }) {
			disks = append(disks, Disk{"vd" + letters(n), v.VhostSocket})
		}
	}
	return disks
}

// Package attach writes the configuration that gives a hypervisor's guest a set of volumes.
package attach

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"flubber/blk"
	"flubber/internal/daemon/control"
)

// Hypervisor names a dialect of configuration.
type Hypervisor string

var writers = map[Hypervisor]func(Guest) (Snippet, error){
	"qemu":             qemu,
	"libvirt":          libvirt,
	"libvirt-disk":     libvirtDevice,
	"cloud-hypervisor": cloudHypervisor,
	"firecracker":      firecracker,
	"xen":              xen,
}

// Hypervisors lists the names that Write knows.
func Hypervisors() []string {
	var names []string
	for h := range writers {
		names = append(names, string(h))
	}
	slices.Sort(names)
	return names
}

// Guest is what a snippet describes.
type Guest struct {
	Volumes []control.Volume // at least one, in the order of the guest's disks
	Memory  blk.Bytes        // whole MiB
	QEMU    QEMUVersion
	Host    Host   // for libvirt
	Disks   []Disk // that it has already, for libvirt
}

// Snippet is configuration for one hypervisor.
type Snippet struct {
	Hypervisor Hypervisor `json:"hypervisor"`
	Text       string     `json:"snippet"`
	Args       []string   `json:"args,omitempty"` // Text without a shell's quoting, if it is a command line
	Notes      []string   `json:"notes"`
}

// Write returns h's configuration for g.
func Write(h Hypervisor, g Guest) (Snippet, error) {
	write, known := writers[h]
	if !known {
		return Snippet{}, fmt.Errorf("unknown hypervisor %q", h)
	}
	s, err := write(g)
	s.Hypervisor = h
	return s, err
}

func (g Guest) memoryMiB() int64 { return int64(g.Memory / blk.MiB) }

// letters counts disks as Linux does: a to z, then aa.
func letters(n int) string {
	const alphabet = 26
	last := string(rune('a' + n%alphabet))
	if n < alphabet {
		return last
	}
	return letters(n/alphabet-1) + last
}

var notInID = regexp.MustCompile(`[^A-Za-z0-9_]`)

// ids names the volumes in the few characters that every hypervisor accepts. A
// name depends on its volume alone where it can, so that snippets can be combined.
func (g Guest) ids() []string {
	var ids []string
	for _, v := range g.Volumes {
		id := "flubber_" + notInID.ReplaceAllString(v.Name, "_")
		for slices.Contains(ids, id) {
			id += "_"
		}
		ids = append(ids, id)
	}
	return ids
}

var needsQuoting = regexp.MustCompile(`[^A-Za-z0-9_@%+=:,./-]`)

// commandLine keeps to one line, which can be pasted as well as used in $(...).
func commandLine(args []string, notes ...string) Snippet {
	words := slices.Clone(args)
	for i, word := range words {
		if needsQuoting.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return Snippet{Text: strings.Join(words, " ") + "\n", Args: args, Notes: notes}
}

// Package nbddev turns a volume into a block device of the host, /dev/nbdN, for
// Xen's blkback to serve, and keeps it connected across restarts of the daemon.
//
// The kernel holds all of the state. Each device carries a label that says whose
// it is and which socket it belongs on, so nothing is lost when a process dies.
package nbddev

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"flubber/blk"
)

const (
	sysBlock  = "/sys/block"
	sysModule = "/sys/module/nbd"
)

// Claim is one user's hold on a volume.
type Claim struct {
	Owner    string // unique on the host, and without spaces
	Socket   string // the volume's NBD socket
	ReadOnly bool
}

// labelVersion opens every label. Devices outlive upgrades, so later releases
// must go on reading this form.
const labelVersion = "flubber1"

func (c Claim) label() string {
	mode := "rw"
	if c.ReadOnly {
		mode = "ro"
	}
	return strings.Join([]string{labelVersion, mode, c.Owner, c.Socket}, " ")
}

func parseLabel(label string) (c Claim, ours bool) {
	words := strings.SplitN(label, " ", 4)
	if len(words) != 4 || words[0] != labelVersion {
		return Claim{}, false
	}
	return Claim{ReadOnly: words[1] == "ro", Owner: words[2], Socket: words[3]}, true
}

// index is the N of /dev/nbdN.
type index uint32

func (i index) name() string { return fmt.Sprint("nbd", uint32(i)) }

func (i index) node() string { return "/dev/" + i.name() }

func (i index) read(attribute string) (string, error) {
	text, err := os.ReadFile(filepath.Join(sysBlock, i.name(), attribute))
	return strings.TrimSuffix(string(text), "\n"), err
}

func (i index) write(attribute, value string) error {
	return os.WriteFile(filepath.Join(sysBlock, i.name(), attribute), []byte(value), 0)
}

func (i index) size() (blk.Bytes, error) {
	text, err := i.read("size")
	if err != nil {
		return 0, err
	}
	sectors, err := strconv.ParseInt(text, 10, 64)
	return blk.Bytes(sectors) * blk.Sector, err
}

// claim reports false for a device that is free, or is another program's.
func (i index) claim() (Claim, bool) {
	label, err := i.read("backend")
	if err != nil {
		return Claim{}, false
	}
	return parseLabel(label)
}

// claims finds the devices that Connect made, for whichever daemon.
func claims() (map[index]Claim, error) {
	entries, err := os.ReadDir(sysBlock)
	if err != nil {
		return nil, err
	}
	found := map[index]Claim{}
	for _, entry := range entries {
		var i index
		if _, err := fmt.Sscanf(entry.Name(), "nbd%d", &i); err != nil {
			continue
		}
		if c, ours := i.claim(); ours {
			found[i] = c
		}
	}
	return found, nil
}

// resolve gives a socket one spelling, although /var/run is also /run.
func resolve(socket string) (string, error) {
	dir, err := filepath.Abs(filepath.Dir(socket))
	if err != nil {
		return "", err
	}
	dir, err = filepath.EvalSymlinks(dir)
	return filepath.Join(dir, filepath.Base(socket)), err
}

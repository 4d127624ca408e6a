package blkif

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"flubber/internal/serve/blkif/xendev"
	"flubber/internal/serve/blkif/xenstore"
)

const (
	backEnds = "backend/vbd"
	// claimNode marks a disk's directory as Flubber's. A guest cannot write there.
	claimNode = "flubber-claim"
	// claimVersion opens its value. Guests outlive upgrades, so later releases must go on reading this form.
	claimVersion = "flubber1"

	blkbackDriver = "/sys/bus/xen-backend/drivers/vbd"
)

// ID names one disk of one guest.
type ID struct {
	Domain xendev.Domain
	Device uint32
}

// ParseID takes the path of a disk's back end, or of a node in it.
func ParseID(path string) (id ID, ok bool) {
	_, err := fmt.Sscanf(path, backEnds+"/%d/%d", &id.Domain, &id.Device)
	return id, err == nil
}

// String returns the path of the disk's back end.
func (id ID) String() string { return fmt.Sprintf("%s/%d/%d", backEnds, id.Domain, id.Device) }

func (id ID) node(name string) string { return id.String() + "/" + name }

// Claim gives a disk to a volume of the daemon that has RunDir.
type Claim struct {
	RunDir   string // absolute, and without symbolic links
	Volume   string
	ReadOnly bool
}

func (c Claim) text() string {
	mode := "rw"
	if c.ReadOnly {
		mode = "ro"
	}
	return strings.Join([]string{claimVersion, mode, c.Volume, c.RunDir}, " ")
}

// readClaim returns the zero Claim for a disk that has none.
func readClaim(tree xenstore.Tree, id ID) (Claim, error) {
	text, err := tree.Read(id.node(claimNode))
	words := strings.SplitN(text, " ", 4)
	if len(words) != 4 || words[0] != claimVersion {
		return Claim{}, err
	}
	return Claim{ReadOnly: words[1] == "ro", Volume: words[2], RunDir: words[3]}, nil
}

// Claims finds every disk of the host. One that is not on the ring has the zero Claim.
func Claims(store *xenstore.Client) (map[ID]Claim, error) {
	domains, err := store.List(backEnds)
	if err != nil {
		return nil, err
	}
	found := map[ID]Claim{}
	for _, domain := range domains {
		dir := backEnds + "/" + domain
		devices, err := store.List(dir)
		if err != nil {
			return nil, err
		}
		for _, device := range devices {
			id, _ := ParseID(dir + "/" + device)
			if found[id], err = readClaim(store.Tree, id); err != nil {
				return nil, err
			}
		}
	}
	return found, nil
}

// UnbindBlkback takes a disk from the kernel's back end, if that has it. The
// disk's state stays as it is. The daemon cannot do this: its sandbox keeps it from sysfs.
func UnbindBlkback(id ID) error {
	device := fmt.Sprintf("vbd-%d-%d", id.Domain, id.Device)
	if _, err := os.Lstat(blkbackDriver + "/" + device); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := os.WriteFile(blkbackDriver+"/unbind", []byte(device), 0); err != nil {
		return fmt.Errorf("take the disk from blkback: %w", err)
	}
	return nil
}

// Assign has the daemon serve a disk that blkback does not hold.
func Assign(store *xenstore.Client, id ID, c Claim) error {
	return store.Transact(func(tree xenstore.Tree) error {
		if now, err := tree.Read(id.node("state")); err != nil {
			return err
		} else if now == "" {
			return fmt.Errorf("xenstore has no disk %s", id)
		}
		return tree.Write(id.node(claimNode), c.text())
	})
}

// Release has the daemon let go of a disk, now or when it next starts.
func Release(store *xenstore.Client, id ID) error { return store.Remove(id.node(claimNode)) }

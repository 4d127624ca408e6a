// Package hotplug does the work of Xen's block-flubber script: it admits a
// guest's disk to a volume, and sends it by the ring or by an NBD device.
package hotplug

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/serve/blkif"
	"flubber/internal/serve/blkif/xenstore"
	"flubber/internal/serve/nbddev"
)

// Ring is what Connect returns for a disk that needs no device in dom0.
const Ring = "ring"

// daemonTimeout lets a guest start while the daemon restarts. It is well within
// the 40 s that libxl gives a hotplug script.
const daemonTimeout = 10 * time.Second

// Disk is what xl asks for.
type Disk struct {
	Owner      string // the path of its back end in xenstore
	Target     string // a volume's name or RUN_DIR/nbd/VOLUME.sock, after "nbd:" to rule out the ring
	ReadOnly   bool
	PreferRing bool
}

// attachment is a Disk on its way to a volume.
type attachment struct {
	Disk
	runDir, name string
	client       *control.Client
	store        *xenstore.Client // nil if the owner is not in xenstore
	id           blkif.ID
}

// Connect returns Ring, or the path of a device for blkback. It refuses a volume's second writer.
func Connect(ctx context.Context, runDir string, d Disk) (route string, err error) {
	target, onlyNBD := strings.CutPrefix(d.Target, "nbd:")
	a := attachment{Disk: d, runDir: runDir, name: target}
	a.PreferRing = a.PreferRing && !onlyNBD
	if filepath.IsAbs(target) {
		a.runDir, a.name = filepath.Dir(filepath.Dir(target)), strings.TrimSuffix(filepath.Base(target), ".sock")
	}
	a.client = control.NewClient(a.runDir)
	if id, inXenstore := blkif.ParseID(d.Owner); inXenstore {
		if a.store, err = xenstore.Dial(); err != nil {
			return "", err
		}
		defer a.store.Close()
		a.id = id
	}
	// This waits out what may pass: a daemon that is away, and a client that is leaving.
	for deadline := time.Now().Add(daemonTimeout); ; time.Sleep(100 * time.Millisecond) {
		route, err := a.try(ctx)
		if _, passing := errors.AsType[passingError](err); !passing || ctx.Err() != nil || time.Now().After(deadline) {
			return route, err
		}
	}
}

type passingError struct{ error }

// askDaemon marks the failure to reach the daemon as passing. Its own refusals are final.
func askDaemon(err error) error {
	if _, refused := errors.AsType[*control.Error](err); refused || err == nil {
		return err
	}
	return passingError{err}
}

func (a *attachment) try(ctx context.Context) (route string, _ error) {
	volume, err := a.client.Volume(ctx, a.name)
	if err != nil {
		return "", askDaemon(err)
	} else if volume.Error != "" {
		return "", passingError{fmt.Errorf("volume %s is not being served: %s", a.name, volume.Error)}
	}
	if route, err = a.claim(ctx, volume); err != nil {
		return "", fmt.Errorf("volume %s: %w", a.name, err)
	}
	return route, nil
}

func (a *attachment) claim(ctx context.Context, volume control.Volume) (route string, _ error) {
	runDir, err := filepath.EvalSymlinks(filepath.Dir(filepath.Dir(volume.NBDSocket)))
	if err != nil {
		return "", err
	}
	claim := blkif.Claim{RunDir: runDir, Volume: a.name, ReadOnly: a.ReadOnly}
	lock, err := lockDir(runDir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if !a.ReadOnly {
		if err := a.admitWriter(volume, claim); err != nil {
			return "", err
		}
	}

	obstacle := a.ringObstacle(ctx)
	if _, passing := errors.AsType[passingError](obstacle); passing {
		return "", obstacle
	} else if obstacle == nil {
		if err := blkif.UnbindBlkback(a.id); err != nil {
			return "", err
		}
		return Ring, blkif.Assign(a.store, a.id, claim)
	}
	if a.store != nil && !(blkif.Linux{}).HasBlkback() {
		return "", fmt.Errorf("%w, so the disk needs blkback: run 'modprobe xen-blkback'", obstacle)
	}
	route, err = nbddev.Connect(ctx, nbddev.Claim{Owner: a.Owner, Socket: volume.NBDSocket, ReadOnly: a.ReadOnly}, max(blk.Bytes(volume.SectorBytes), blk.Sector))
	if err != nil && a.PreferRing {
		err = fmt.Errorf("%w, so the disk needs an NBD device: %w", obstacle, err)
	}
	return route, err
}

// lockDir makes the look for a writer and the making of one a single step.
func lockDir(path string) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil {
		return nil, errors.Join(fmt.Errorf("lock %s: %w", path, err), dir.Close())
	}
	return dir, nil
}

// holder is a Xen disk that has the volume, by either route.
type holder struct {
	owner    string
	protocol control.Protocol
	readOnly bool
}

func (a *attachment) admitWriter(volume control.Volume, claim blkif.Claim) error {
	devices, err := nbddev.Holders(volume.NBDSocket)
	if err != nil {
		return err
	}
	var holders []holder
	for _, c := range devices {
		holders = append(holders, holder{c.Owner, control.NBD, c.ReadOnly})
	}
	if a.store != nil {
		rings, err := blkif.Claims(a.store)
		if err != nil {
			return err
		}
		for id, c := range rings {
			if c.RunDir == claim.RunDir && c.Volume == claim.Volume {
				holders = append(holders, holder{id.String(), control.XenRing, c.ReadOnly})
			}
		}
	}
	return admitWriter(a.Owner, volume, holders)
}

func admitWriter(owner string, volume control.Volume, holders []holder) error {
	if volume.ReadOnly {
		return errors.New("the volume is read_only: give the disk access=ro")
	}
	strangers := slices.Clone(volume.AttachedBy)
	for _, h := range holders {
		if !h.readOnly && h.owner != owner {
			return fmt.Errorf("the volume already has a writer, %s: detach that first, or give this disk access=ro", h.owner)
		}
		strangers = slices.DeleteFunc(strangers, func(p control.Protocol) bool { return p == h.protocol })
	}
	// A daemon that is older than this program does not say how its clients came.
	if len(strangers) > 0 || volume.Attached && len(holders) == 0 {
		return passingError{errors.New("it has another client, which may be writing: stop that, or give this disk access=ro")}
	}
	return nil
}

// Disconnect frees what owner holds, if anything. It needs no daemon.
func Disconnect(ctx context.Context, owner string) error {
	err := nbddev.Disconnect(ctx, owner)
	id, inXenstore := blkif.ParseID(owner)
	if !inXenstore {
		return err
	}
	store, dialErr := xenstore.Dial()
	if dialErr != nil {
		return errors.Join(err, dialErr)
	}
	defer store.Close()
	return errors.Join(err, blkif.Release(store, id))
}

package adopt

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"flubber/internal/daemon/config"
	"flubber/internal/operator/libvirt"
)

// givenUp holds for every adopted domain. docs/libvirt.md says more.
var givenUp = []string{
	`libvirt's snapshots. "virsh snapshot-create-as" skips these disks, and may not say so: use "flubberctl checkpoint" and "flubberctl backup"`,
	`virsh's backup-begin, blockcopy, blockcommit, blockresize, blkdeviotune and domblkstat on these disks: see "flubberctl volume", "slo" and "status"`,
	"Live migration, unless the volumes have migration = true and the other host's Flubber serves them too",
	"Opening the images with qemu-img, virt-clone or guestfish while Flubber has them: use their NBD sockets",
	"KSM for the guest's memory, and transparent huge pages unless the host allows them for shared memory",
}

// Adopt plans to serve a domain's disks, but for those whose targets are in skip.
func (h Host) Adopt(ctx context.Context, domain string, skip []string) (*Plan, error) {
	p, err := h.newPlan(ctx, domain)
	if err != nil {
		return nil, err
	}
	user, err := h.Libvirt.User(ctx, p.before)
	if err != nil {
		return nil, err
	}
	next, original := p.before.Clone(), p.before.Clone()
	if p.saved != nil {
		original = p.saved.Clone()
	}
	p.steps = append(p.steps, p.save(original))

	disks, err := p.choose(next, skip)
	refusals := []error{err, p.checkDomain(ctx)}
	for _, k := range disks {
		if err := p.adoptDisk(ctx, k, user, len(disks) == 1); err != nil {
			refusals = append(refusals, fmt.Errorf("%s: %w; or leave it to QEMU with --skip %[1]s", k.Target(), err))
			continue
		}
		if p.saved != nil {
			replace(original.SelectElement("devices"), diskAt(original, k.Target()), k.Element)
		}
		replace(k.Parent(), k.Element, onSocket(k, p.socket(p.volumeName(k))))
	}
	if err := errors.Join(refusals...); err != nil {
		return nil, fmt.Errorf("%s cannot be adopted, and nothing was changed:\n%w", p.Domain, err)
	}

	if !next.SharesMemory() {
		next.ShareMemory()
		p.change("Share the guest's memory, which Flubber reads and writes directly")
	}
	p.change("Save the present definition in %s", p.SavedXML)
	p.steps = append(p.steps, p.define(next))
	p.GivenUp = append(p.GivenUp, givenUp...)
	if next.SelectElement("blkiotune") != nil {
		p.GivenUp = append(p.GivenUp, `The domain's <blkiotune> for these disks, since their I/O is no longer QEMU's: use "flubberctl slo set"`)
	}
	if note := user.ConfinementNote(filepath.Dir(p.socket(p.VM))); note != "" {
		p.Warnings = append(p.Warnings, note)
	}
	return p, nil
}

// choose lists the disks of d that are to move.
func (p *Plan) choose(d *libvirt.Domain, skip []string) (disks []libvirt.Disk, _ error) {
	for _, target := range skip {
		if diskAt(d, target) == nil {
			return nil, fmt.Errorf(`it has no disk %s to skip: see "virsh domblklist %s"`, target, p.Domain)
		}
	}
	for _, k := range d.Disks() {
		switch {
		case k.Socket() != "":
		case isDrive(k) || slices.Contains(skip, k.Target()):
			p.change("Leave %s to QEMU, unscheduled", k.Target())
		default:
			disks = append(disks, k)
		}
	}
	switch {
	case len(disks) > 0:
		return disks, nil
	case p.saved != nil:
		return nil, errors.New("it has been adopted already; --undo gives it back")
	}
	return nil, errors.New("it has no disk that QEMU serves")
}

// checkDomain fails if the domain as a whole would lose something.
func (p *Plan) checkDomain(ctx context.Context) error {
	d := p.before
	if kind := d.SelectAttrValue("type", ""); kind != "kvm" && kind != "qemu" {
		return fmt.Errorf(`it is of type %s, and only QEMU's domains can be adopted: see "flubberctl attach"`, kind)
	}
	var refusals []error
	if d.SelectElement("launchSecurity") != nil {
		refusals = append(refusals, errors.New("its memory is encrypted, so Flubber could not read its requests"))
	}
	if d.FindElement("cpu/numa/cell[@memAccess='private']") != nil || d.FindElement("devices/memory[@access='private']") != nil {
		refusals = append(refusals, errors.New("a part of its memory is marked private, and all must be shared: remove the mark with virsh edit"))
	}
	snapshots, err := p.host.Libvirt.Snapshots(ctx, d)
	if len(snapshots) > 0 {
		err = fmt.Errorf(`libvirt could not revert to its snapshots (%s): remove them with "virsh snapshot-delete", `+
			"whose --metadata leaves their data in the images", strings.Join(snapshots, ", "))
	}
	refusals = append(refusals, err)
	checkpoints, err := p.host.Libvirt.Checkpoints(ctx, d)
	if len(checkpoints) > 0 {
		err = fmt.Errorf(`libvirt could not back up from its checkpoints (%s): remove them with "virsh checkpoint-delete"`, strings.Join(checkpoints, ", "))
	}
	return errors.Join(append(refusals, err)...)
}

func (p *Plan) adoptDisk(ctx context.Context, k libvirt.Disk, user libvirt.User, only bool) error {
	dropped, err := checkDisk(k)
	if err != nil {
		return err
	}
	v, err := p.volumeFor(ctx, k, user)
	if err != nil {
		return err
	}
	if _, taken := p.findVolume(v.Name); taken && p.saved != nil {
		return fmt.Errorf("volume %s is left from an earlier run: clear that up with --undo", v.Name)
	} else if taken {
		return fmt.Errorf(`there is a volume %s already: remove it with "flubberctl volume remove"`, v.Name)
	}
	p.Volumes = append(p.Volumes, v.Name)
	p.change("Serve %s, %s, as volume %s (%s)", k.Target(), v.Path, v.Name, keysOf(v))
	if len(dropped) > 0 {
		p.change("Drop QEMU's tuning of %s: %s", k.Target(), strings.Join(dropped, ", "))
	}
	checkAccess := func(context.Context) error { return user.CheckAccess(p.socket(v.Name)) }
	p.steps = append(p.steps, p.addVolume(v), step{checkAccess, nothing})
	return p.keepCaps(k, only)
}

func (p *Plan) volumeFor(ctx context.Context, k libvirt.Disk, user libvirt.User) (config.Volume, error) {
	v, err := volumeOf(ctx, p.host.Libvirt, k)
	v.Name, v.VM, v.SocketGroup = p.volumeName(k), p.VM, user.Group()
	if err != nil {
		return v, err
	}
	return v, v.Check(p.host.RunDir)
}

// keysOf writes what is not the default, as in a config file.
func keysOf(v config.Volume) string {
	keys := []string{"format = " + v.Format}
	add := func(set bool, key string) {
		if set {
			keys = append(keys, key)
		}
	}
	add(v.Serial != "", "serial = "+v.Serial)
	add(v.ReadOnly, "read_only = true")
	add(v.SectorSize != 0, "sector_size = 4096")
	add(bool(v.NoDiscard), "discard = false")
	add(v.OnError == config.Wait, "on_error = wait")
	add(v.SocketGroup != "", "socket_group = "+v.SocketGroup)
	return strings.Join(keys, ", ")
}

func nothing(context.Context) error { return nil }

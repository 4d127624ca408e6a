package libvirt

import (
	"cmp"
	"context"
	"fmt"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"
	"golang.org/x/sys/unix"
)

// User is who libvirt runs QEMU as.
type User struct {
	uid, gid string
	// Confinement names a security module that may keep QEMU from a socket, such as "apparmor".
	Confinement string
}

// DefaultUser returns the user that this host's libvirt is packaged to run QEMU as.
func DefaultUser() (_ User, found bool) {
	for _, name := range []string{"libvirt-qemu", "qemu"} {
		if account, err := user.Lookup(name); err == nil {
			return User{uid: account.Uid, gid: cmp.Or(groupID(name), account.Gid)}, true
		}
	}
	return User{}, false
}

// User returns who runs a domain's QEMU, or with nil a new domain's.
func (c Client) User(ctx context.Context, d *Domain) (User, error) {
	text, err := c.virsh(ctx, "", "capabilities")
	if err != nil {
		return User{}, err
	}
	host := etree.NewDocument()
	if err := host.ReadFromString(text); err != nil {
		return User{}, fmt.Errorf("read libvirt's capabilities: %w", err)
	}
	// A session's daemon has no label, and runs QEMU as its own user.
	u := User{uid: strconv.Itoa(unix.Getuid()), gid: strconv.Itoa(unix.Getgid())}
	label := Text(&host.Element, "//secmodel[model='dac']/baselabel")
	if d != nil {
		label = cmp.Or(Text(d.Element, "seclabel[@model='dac'][@type='static']/label"), label)
	}
	if owner, group, found := strings.Cut(label, ":"); found {
		u = User{uid: cmp.Or(userID(owner), strings.TrimPrefix(owner, "+")), gid: cmp.Or(groupID(group), strings.TrimPrefix(group, "+"))}
	}
	for _, module := range []string{"apparmor", "selinux"} {
		if host.FindElement("//secmodel[model='"+module+"']") != nil {
			u.Confinement = module
		}
	}
	return u, nil
}

func userID(name string) string {
	if found, err := user.Lookup(name); err == nil {
		return found.Uid
	}
	return ""
}

func groupID(name string) string {
	if found, err := user.LookupGroup(name); err == nil {
		return found.Gid
	}
	return ""
}

// Group returns the socket_group that lets the user in, or nothing if it needs none.
func (u User) Group() string {
	if u.uid == "0" || u.uid == strconv.Itoa(unix.Getuid()) {
		return ""
	}
	if group, err := user.LookupGroupId(u.gid); err == nil {
		return group.Name
	}
	return u.gid
}

// CheckAccess fails if the user cannot connect to a socket. QEMU would try for ever, and say nothing.
func (u User) CheckAccess(socket string) error {
	const hangs = `, so "virsh start" would hang`
	if !u.MayUse(socket) {
		return fmt.Errorf("libvirt's QEMU may not use %s%s: set the volume's socket_group = %q", socket, hangs, u.Group())
	}
	for dir := filepath.Dir(socket); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if !u.may(dir, unix.S_IXOTH) {
			return fmt.Errorf(`libvirt's QEMU may not enter %s%s: run "chmod o+x %[1]s", or move run_dir`, dir, hangs)
		}
	}
	return nil
}

// MayUse reports whether the user may write to a socket or device.
func (u User) MayUse(path string) bool { return u.may(path, unix.S_IWOTH) }

// may gives the benefit of the doubt to a file that cannot be examined or has an access control list.
func (u User) may(path string, othersBit uint32) bool {
	var stat unix.Stat_t
	if _, err := unix.Getxattr(path, "system.posix_acl_access", nil); err == nil || u.uid == "0" || unix.Stat(path, &stat) != nil {
		return true
	}
	groups := []string{u.gid}
	if account, err := user.LookupId(u.uid); err == nil {
		more, _ := account.GroupIds() // the one group will do
		groups = append(groups, more...)
	}
	switch {
	case u.uid == fmt.Sprint(stat.Uid):
		return stat.Mode&(othersBit<<6) != 0
	case slices.Contains(groups, fmt.Sprint(stat.Gid)):
		return stat.Mode&(othersBit<<3) != 0
	}
	return stat.Mode&othersBit != 0
}

// ConfinementNote says what a security module needs for QEMU to reach sockets in dir, if there is one.
func (u User) ConfinementNote(dir string) string {
	switch u.Confinement {
	case "apparmor":
		return fmt.Sprintf(`AppArmor confines QEMU: unless /etc/apparmor.d/local/abstractions/libvirt-qemu has the line "%s/*.sock rw,", "virsh start" will hang`, dir)
	case "selinux":
		return fmt.Sprintf(`SELinux confines QEMU: unless its policy lets svirt_t connect to the sockets in %s, "virsh start" will hang`, dir)
	}
	return ""
}

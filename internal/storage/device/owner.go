package device

import "golang.org/x/sys/unix"

// Own readies a Shared volume for writing. It reports false while another daemon
// is seen to own it. An NBD export has no lock, and a block device's stays on its host.
func (v *Volume) Own() bool {
	if image, local := v.backing.(*image); local {
		if !image.claim.Own() {
			return false
		}
		if image.file.block == 1 {
			// Without O_DIRECT, this host may have cached what another has since written.
			_ = unix.Fadvise(image.file.fd, int64(image.file.start), int64(image.size()), unix.FADV_DONTNEED)
		}
	}
	v.owned.Store(true)
	v.UsersChanged()
	return true
}

// Disown undoes Own. No command may be pending.
func (v *Volume) Disown() {
	v.owned.Store(false)
	v.UsersChanged()
	if image, local := v.backing.(*image); local {
		image.claim.Disown()
	}
}

// OwnedElsewhere reports whether another daemon owns a Shared volume, and whether that can be known.
func (v *Volume) OwnedElsewhere() (owned, known bool) {
	image, local := v.backing.(*image)
	if !local {
		return false, false
	}
	owned = image.claim.OwnedByAnother()
	return owned, owned || !image.file.blockDevice && image.claim.Unlocked == nil
}

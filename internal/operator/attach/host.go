package attach

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
)

// KVMDevice is what QEMU must open to use KVM.
const KVMDevice = "/dev/kvm"

// Host is what a libvirt domain must suit.
type Host struct {
	Arch string // as Go names it
	KVM  bool
}

// ThisHost describes the machine that the caller runs on.
func ThisHost() Host {
	// The node may exist with no driver behind it, and libvirt may be allowed in where the caller is not.
	kvm, err := os.Open(KVMDevice)
	_ = kvm.Close()
	return Host{Arch: runtime.GOARCH, KVM: err == nil || errors.Is(err, fs.ErrPermission)}
}

package nbddev

import (
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// mayUseDriver reports whether the NBD driver is loaded, or the host runs Xen and so may load it later.
var mayUseDriver = func() bool {
	hypervisor, _ := os.ReadFile("/sys/hypervisor/type")
	return driverLoaded() || string(hypervisor) == "xen\n"
}

// becomeFlusher tells the kernel that this process is part of a block device.
// Short of memory, it would otherwise wait for dirty pages of /dev/nbdN to be
// written, which only it can do. Threads made later inherit the mark.
//
// It stops every goroutine until each thread has made the call, which one that
// waits for a hung disk never does. So it runs once, before there is any disk.
var becomeFlusher = sync.OnceValue(func() error {
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
})

package checkpoint

import (
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mapping is a file in run_dir as memory: a store into it costs no system call
// and outlives a killed daemon. It is unmapped when nothing refers to it, so
// whoever uses its bytes keeps it alive meanwhile.
type mapping struct{ bytes []byte }

// createMapping makes a file of zeroes. Its space is allocated now, since a
// store that found none would be a fault.
func createMapping(path string, size int) (*mapping, error) {
	_ = os.Remove(path) // truncating it would fault an earlier mapping
	if err := os.WriteFile(path, make([]byte, size), 0o600); err != nil {
		_ = os.Remove(path)
		return nil, err
	}
	return openMapping(path, size)
}

func openMapping(path string, size int) (*mapping, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() != int64(size) {
		return nil, fmt.Errorf("%s has %d bytes and should have %d", path, info.Size(), size)
	}
	bytes, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", path, err)
	}
	m := &mapping{bytes}
	runtime.AddCleanup(m, func(bytes []byte) { _ = unix.Munmap(bytes) }, bytes)
	return m, nil
}

// access calls use with the structure that lies at the start of m.
func access[T any](m *mapping, use func(*T)) {
	use((*T)(unsafe.Pointer(&m.bytes[0])))
	runtime.KeepAlive(m)
}

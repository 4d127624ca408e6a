package rig

import (
	"net"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"
)

// Dir makes a temporary directory. Its path is short enough for unix sockets,
// and it is under /var/tmp because /tmp is often in memory.
func Dir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/var/tmp", "flubber")
	Check(t, err)
	t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
	return dir
}

// Image makes a sparse file of the given size and returns its path.
func Image(t T, path string, size int64) string {
	t.Helper()
	WriteFile(t, path, "")
	Check(t, os.Truncate(path, size))
	return path
}

// WriteFile writes text to path, making the directories above it.
func WriteFile(t T, path, text string) {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Check(t, os.WriteFile(path, []byte(text), 0o644))
}

// ReadFile returns the text of the file at path.
func ReadFile(t T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	Check(t, err)
	return string(text)
}

// FreeAddress returns a loopback address on which nothing listens just now.
func FreeAddress(t T) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	Check(t, l.Close())
	return l.Addr().String()
}

// AwaitSocket waits until a server listens at path.
func AwaitSocket(t T, path string) {
	t.Helper()
	Eventually(t, "the socket "+path, func() bool { return Listening(t, path) })
}

// Listening reports whether there is a socket at path that is past the gap between bind and listen.
// It does not connect, since some servers take only one client.
func Listening(t T, path string) bool {
	t.Helper()
	if info, err := os.Stat(path); err != nil || info.Mode().Type() != os.ModeSocket {
		return false
	}
	// The fields are the flags, the type, the state and the inode.
	onlyBound := regexp.MustCompile(`(?m) 00000000 0001 01 +\d+ ` + regexp.QuoteMeta(path) + `$`)
	return !onlyBound.MatchString(ReadFile(t, "/proc/net/unix"))
}

// WithCache calls use with a path that outlives the test run, outside the
// checkout. It holds a lock meanwhile, as test binaries run side by side.
func WithCache(t T, name string, use func(path string)) string {
	t.Helper()
	base, err := os.UserCacheDir()
	Check(t, err)
	path := filepath.Join(base, "flubber-tests", name)
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))

	lock, err := os.Create(path + ".lock")
	Check(t, err)
	defer lock.Close()
	Check(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	use(path)
	return path
}

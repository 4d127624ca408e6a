package nbdtest

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"flubber/blk"
)

// Nbdkit is another project's server, on an image file.
type Nbdkit struct {
	t             testing.TB
	Socket, Image string
	args          []string
	process       *exec.Cmd
}

// StartNbdkit serves a new image until the test ends.
func StartNbdkit(t testing.TB, size blk.Bytes, args ...string) *Nbdkit {
	dir := SocketDir(t)
	k := &Nbdkit{t: t, Socket: filepath.Join(dir, "kit"), Image: filepath.Join(dir, "image"), args: args}
	Must(t, os.WriteFile(k.Image, nil, 0o600))
	Must(t, os.Truncate(k.Image, int64(size)))
	k.start()
	t.Cleanup(k.Kill)
	return k
}

func (k *Nbdkit) start() {
	k.t.Helper()
	_ = os.Remove(k.Socket)
	k.process = exec.CommandContext(context.Background(), "nbdkit", slices.Concat([]string{"-f", "-U", k.Socket, "file", k.Image}, k.args)...)
	k.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	Must(k.t, k.process.Start())
	Eventually(k.t, "nbdkit listens", func() bool {
		c, err := net.Dial("unix", k.Socket)
		return err == nil && c.Close() == nil
	})
}

// Kill ends the server without letting it save anything.
func (k *Nbdkit) Kill() {
	_ = k.process.Process.Kill()
	_ = k.process.Wait()
}

// Restart kills the server and starts it again.
func (k *Nbdkit) Restart() {
	k.Kill()
	k.start()
}

// Stored returns the image.
func (k *Nbdkit) Stored() []byte {
	data, err := os.ReadFile(k.Image)
	Must(k.t, err)
	return data
}

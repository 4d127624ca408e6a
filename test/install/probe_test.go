package install

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"testing"

	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// probeVariable turns this test binary into a vhost-user front end for the socket
// that it names. It is far lighter to run in an emulated guest than a second QEMU.
const probeVariable = "FLUBBER_TEST_PROBE"

func TestMain(m *testing.M) {
	socket := os.Getenv(probeVariable)
	if socket == "" {
		m.Run()
	} else if err := probe(socket); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// probeTools are the programs that go with the probe, for tests behind a build tag.
var probeTools []string

func addProbe(t *testing.T, root *guest.Root) {
	t.Helper()
	self, err := os.Executable()
	rig.Check(t, err)
	rig.Run(t, "install", "-D", self, root.Dir+"/usr/bin/probe")
	root.AddLibraries("/usr/bin/probe")
	root.AddPrograms(probeTools...)
}

func probe(socket string) error {
	disk, err := frontend.Dial(context.Background(), socket, frontend.Options{})
	if err != nil {
		return err
	}
	defer disk.Close()
	written, read := bytes.Repeat([]byte("probe me"), 512), make([]byte, 4096)
	_, writeErr := disk.WriteAt(written, 0)
	_, readErr := disk.ReadAt(read, 0)
	if err := errors.Join(writeErr, readErr); err != nil || !bytes.Equal(read, written) {
		return errors.Join(errors.New("did not read back what was written"), err)
	}
	return nil
}

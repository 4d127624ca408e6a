package frontend

import (
	"encoding/binary"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// counter is an eventfd or a timerfd. Waiting for it parks the goroutine and
// not its thread, so any number of guests can wait in one process.
type counter struct {
	fd    int
	file  *os.File
	value [8]byte // for wait
}

func newEventfd() (*counter, error) {
	return newCounter(unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK))
}

// newTimerfd exists because an idle Go timer is a millisecond late.
func newTimerfd() (*counter, error) {
	return newCounter(unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK))
}

func newCounter(fd int, err error) (*counter, error) {
	if err != nil {
		return nil, err
	}
	return &counter{fd: fd, file: os.NewFile(uintptr(fd), "counter")}, nil
}

func (c *counter) close() { _ = c.file.Close() }

// wait returns once the counter is not zero, and clears it.
func (c *counter) wait() error {
	_, err := c.file.Read(c.value[:])
	return err
}

var one = binary.NativeEndian.AppendUint64(nil, 1)

// add adds one to an eventfd.
func (c *counter) add() { _, _ = c.file.Write(one) }

// arm has a timerfd add one after d.
func (c *counter) arm(d time.Duration) error {
	return unix.TimerfdSettime(c.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(max(1, int64(d)))}, nil)
}

// doorbell is an eventfd that only the back end waits for. It is kept from Go's
// poller, which would otherwise wake a thread at every ring.
type doorbell struct{ fd int }

func newDoorbell() (doorbell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return doorbell{fd}, err
}

func (d doorbell) ring() { _, _ = unix.Write(d.fd, one) }

func (d doorbell) close() { _ = unix.Close(d.fd) }

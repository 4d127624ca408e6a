package standin

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

const (
	lookEvery = 20 * time.Millisecond
	// grace is how long the log is still waited for when the guest could have its disk
	// back. It outlasts the short passes that end a migration. In a long one, the next
	// daemon has time to mark every page.
	grace = 1500 * time.Millisecond
)

// Being here and not in a main, this lets every program that can start a stand-in be one.
func init() {
	if len(os.Args) != 4 || os.Args[0] != name {
		return
	}
	if hold(os.Args[1], os.Args[2], os.Args[3]) != nil {
		os.Exit(1)
	}
	os.Exit(0)
}

// hold returns when the socket may close.
func hold(path, logOffset, logSize string) error {
	terminated := make(chan os.Signal, 1)
	signal.Notify(terminated, syscall.SIGTERM) // systemd restarts nothing until this process has gone
	listener, _ := os.Lstat(path)
	_, _ = io.Copy(io.Discard, os.NewFile(lifelineFD, "lifeline"))

	log, err := mapLog(logOffset, logSize)
	if err != nil {
		return err
	}
	socket, err := net.FileConn(os.NewFile(socketFD, "socket"))
	frontEnd, isUnix := socket.(*net.UnixConn)
	if log = unread(log); !isUnix || len(log) == 0 {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- letStop(frontEnd) }()

	var giveUp <-chan time.Time
	for wanted := false; len(log) > 0; log = unread(log) {
		select {
		case err := <-ended:
			return err
		case <-giveUp:
			return errors.New("the log was not read")
		case <-terminated:
			wanted = true
		case <-time.After(lookEvery):
			wanted = wanted || replaced(path, listener)
		}
		if wanted && giveUp == nil {
			giveUp = time.After(grace)
		}
	}
	return nil
}

func mapLog(offsetText, sizeText string) ([]byte, error) {
	offset, offsetErr := strconv.Atoi(offsetText)
	size, sizeErr := strconv.Atoi(sizeText)
	if err := errors.Join(offsetErr, sizeErr); err != nil {
		return nil, err
	}
	lead := offset % os.Getpagesize()
	pages, err := unix.Mmap(logFD, int64(offset-lead), lead+size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return pages[lead:], nil
}

// unread returns the log from its first mark on. Other disks may mark again what was passed.
func unread(log []byte) []byte { return bytes.TrimLeft(log, "\x00") }

func replaced(path string, was os.FileInfo) bool {
	now, err := os.Lstat(path)
	return err == nil && (was == nil || !os.SameFile(now, was) || !now.ModTime().Equal(was.ModTime()))
}

// letStop gets the front end through the stopping of its rings, after which it reads
// the log, and returns if it wants anything else. Its answers fit no question. QEMU
// then takes a ring's position from guest memory, as it does without a back end.
func letStop(frontEnd *net.UnixConn) error {
	refusal := wire.Message{Flags: wire.Reply}
	for due := true; ; { // the daemon may have taken a question with it
		if due {
			if err := refusal.Send(frontEnd); err != nil {
				return err
			}
		}
		m, err := wire.Receive(frontEnd)
		if err != nil {
			return err
		}
		m.Close()
		if m.Code != wire.SetVringEnable && m.Code != wire.GetVringBase && m.Code != wire.SetVringCall {
			return nil
		}
		due = m.Code == wire.GetVringBase || m.Flags&wire.NeedReply != 0
	}
}

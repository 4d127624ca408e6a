package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"strconv"
	"strings"
	"syscall"

	"flubber/internal/daemon/config"
)

// access says who may connect to a socket.
type access struct {
	mode  fs.FileMode
	group int // -1 is the daemon's
}

var ownerOnly = access{mode: 0o600, group: -1}

func accessTo(v config.Volume) (access, error) {
	mode, err := v.Mode()
	if err != nil || v.SocketGroup == "" {
		return access{mode, -1}, err
	}
	id := v.SocketGroup
	if group, err := user.LookupGroup(id); err == nil {
		id = group.Gid
	}
	group, err := strconv.ParseUint(id, 10, 31)
	if err != nil {
		return access{}, &config.KeyError{Key: "socket_group", Err: fmt.Errorf("there is no group %q in /etc/group: name one that is, or give its number", id)}
	}
	return access{mode, int(group)}, nil
}

// listen makes a socket under another name and renames it, so that from the
// moment path exists it listens and has its mode and group. The caller removes it.
func listen(path string, a access) (*net.UnixListener, error) {
	draft := strings.TrimSuffix(path, ".sock") + ".new"
	_ = os.Remove(draft)
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		// bind gives the file the mode of the descriptor.
		controlErr := raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), uint32(a.mode&ownerOnly.mode)) })
		return errors.Join(controlErr, err)
	}}
	generic, err := private.Listen(context.Background(), "unix", draft)
	if err != nil {
		return nil, fmt.Errorf("make the socket %s: %w", path, err)
	}
	listener := generic.(*net.UnixListener)
	if err := publish(draft, path, a); err != nil {
		_ = listener.Close()
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	return listener, nil
}

func publish(draft, path string, a access) error {
	if err := os.Chown(draft, -1, a.group); err != nil {
		return &config.KeyError{Key: "socket_group", Err: fmt.Errorf("%w: name a group that flubberd's user is in", err)}
	}
	if err := os.Chmod(draft, a.mode); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

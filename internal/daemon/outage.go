package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"flubber/internal/nbd"
	"flubber/internal/serve/nbdserver"
	"flubber/internal/storage/device"
)

// leaveAfter is how long Close waits for a volume that is stuck. What it leaves
// unanswered, guests send to the next daemon, as after a kill.
const leaveAfter = time.Second

// users follows a volume's clients for its storage, with no lock.
type users struct {
	store   atomic.Pointer[device.Volume]
	export  atomic.Pointer[nbdserver.Export]
	sockets sync.Map // of the vhost-user front ends that are attached
}

// ledgerPath follows the bytes and not the volume's name, which may change.
func ledgerPath(runDir string, info device.Info) string {
	return filepath.Join(runDir, "ledgers", fmt.Sprintf("%.16x", sha256.Sum256([]byte(info.ID))))
}

// hasUsers does not count a front end that has hung up and waits only for its last
// requests. It does count the guests that a stopping daemon hangs up on.
func (d *Daemon) hasUsers(v *volume) bool {
	connected := v.xenDisks.Load() > 0
	if export := v.users.export.Load(); export != nil {
		guests, background := export.Clients()
		connected = connected || guests+background > 0
	}
	for socket := range v.users.sockets.Range {
		connected = connected || !nbd.HungUp(socket.(net.Conn))
	}
	return connected || d.ctx.Err() != nil
}

// frontEnd counts the front end on a socket until the function that it returns is called. That calls then too.
func (u *users) frontEnd(socket net.Conn, then func()) (detach func()) {
	u.sockets.Store(socket, nil)
	return func() {
		u.sockets.Delete(socket)
		then()
	}
}

// awaitClosed waits for a volume to close, but not for one that is stuck.
func (v *volume) awaitClosed(ctx context.Context, began time.Time) error {
	for {
		briefly, cancel := context.WithTimeout(ctx, leaveAfter/20)
		gone := await(briefly, v.gone)
		cancel()
		switch store := v.users.store.Load(); {
		case gone:
			return v.closeErr
		case ctx.Err() != nil:
			return fmt.Errorf("its disk did not finish within %v", drainTimeout)
		case time.Since(began) >= leaveAfter && store != nil && store.Stuck():
			return errors.New("its storage does not take requests; those that wait are left for the next daemon")
		}
	}
}

package daemon

import (
	"context"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/trace"
	"flubber/tapdisk"
)

// traceWriteTimeout is how long a client may leave its trace unread.
const traceWriteTimeout = time.Minute

// recorder serves GET /v1/trace. The trace is the answer's body, so the daemon
// never writes to a path that a client names.
type recorder struct {
	daemon *Daemon
	busy   sync.Map // of *disk: a scheduler has room for one tracer
}

func (rec *recorder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	k, duration, err := rec.claim(r)
	if err != nil {
		control.WriteError(w, err)
		return
	}
	defer rec.busy.Delete(k)

	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	w.Header().Set("Content-Type", "application/octet-stream")
	// The client knows a recording that failed by its missing end.
	if err := trace.Record(ctx, stream{w}, k.traced(cancel), duration); err != nil {
		rec.daemon.log.Info().Str("disk", k.name).AnErr("reason", err).Msg("a recording ended early")
	}
}

func (rec *recorder) claim(r *http.Request) (*disk, time.Duration, error) {
	duration, err := time.ParseDuration(r.FormValue("duration"))
	if err != nil || duration <= 0 {
		return nil, 0, control.Errorf(http.StatusBadRequest, "duration must be a positive time, such as 30s")
	}
	k, err := rec.daemon.findDisk(r.FormValue("disk"))
	if err != nil {
		return nil, 0, err
	}
	if _, taken := rec.busy.LoadOrStore(k, true); taken {
		return nil, 0, control.Errorf(http.StatusConflict, "disk %s is being recorded already: wait for that recording, or end it", k.name)
	}
	return k, duration, nil
}

// traced returns the disk as a recording sees it. gone is called if the disk is closed.
func (k *disk) traced(gone func()) trace.Disk {
	// The calls take no deadline: once one returns, the thread must be done with it.
	return trace.Disk{
		Name:   k.name,
		Device: tracedDevice(k.dev),
		VMs: func() (vms []trace.VM) {
			if k.loop.Call(context.Background(), func(blk.Time, *tapdisk.Scheduler) {
				for _, g := range k.guests() {
					vms = append(vms, trace.VM{ID: g.id, Name: g.name, SLO: g.slo})
				}
			}) != nil {
				gone()
			}
			return vms
		},
		Trace: func(t blk.Tracer) (at blk.Time, err error) {
			err = k.loop.Call(context.Background(), func(now blk.Time, s *tapdisk.Scheduler) {
				at = now
				s.Trace(t)
			})
			return at, err
		},
	}
}

// tracedDevice returns the number that a disk's trace carries. A stand-in from
// the range for local use serves a disk that has none, and one whose major makes
// btt take it for a device without a queue and leave out most timings.
func tracedDevice(dev uint64) blktrace.Device {
	const localUse = 240
	switch major := unix.Major(dev); major {
	case 0, 9, 253, 254:
		return blktrace.NewDevice(localUse, unix.Minor(dev))
	default:
		return blktrace.NewDevice(major, unix.Minor(dev))
	}
}

// stream sends each write at once.
type stream struct{ http.ResponseWriter }

func (s stream) Write(p []byte) (int, error) {
	connection := http.NewResponseController(s.ResponseWriter)
	if err := connection.SetWriteDeadline(time.Now().Add(traceWriteTimeout)); err != nil {
		return 0, err
	}
	n, err := s.ResponseWriter.Write(p)
	if err != nil {
		return n, err
	}
	return n, connection.Flush()
}

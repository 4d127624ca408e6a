package feedback

import (
	"math"
	"time"

	"flubber/blk"
)

const (
	// windowAlpha is the α of Eq. 1, and windowGamma the γ of Eq. 2.
	windowAlpha = 0.3
	windowGamma = 0.8
	// betaPerWeight makes a host's β from its VMs' weights. The array's latency
	// settles above the threshold by the time that all hosts' β commands take.
	betaPerWeight = 0.5
	// mostWindow is the paper's w_max.
	mostWindow = 256
	// firstWindow is a host's window, in β, before it has seen any latency.
	firstWindow = 8

	// Latency is normalised to a command of referenceSize by one rate on every
	// host. A learned rate is only a host's own share of the array, and would
	// have the hosts disagree about how busy that is.
	referenceSize               = 4 * blk.KiB
	referenceRate blk.Bandwidth = 1e9
)

// Window sizes one host's queue at an array that other hosts use too, from
// latency alone. The windows of hosts that have the same threshold settle in
// the ratio of their weights. It follows Gulati and Ahmad, "Towards Distributed
// Storage Resource Management using Flow Control".
type Window struct {
	threshold time.Duration
	size      float64
	latency   time.Duration // CAL
	carried   float64       // the part of a command that Depth has yet to allow

	// The period being gathered.
	began   blk.Time
	sum     time.Duration
	samples int
	deepest int

	filled int // since Full was last called: the periods that filled the window, less the others
}

// NewWindow returns a window that steers the array's latency to threshold.
func NewWindow(threshold time.Duration) *Window { return &Window{threshold: threshold} }

// Observe takes in a command that completed after latency, one of depth at the array.
func (w *Window) Observe(done *blk.Command, latency time.Duration, depth int) {
	if !done.Op.Transfers() {
		return // a flush is slow on an idle array too
	}
	w.sum += max(latency/2, latency-referenceRate.Time(max(0, done.Length-referenceSize)))
	w.samples++
	w.deepest = max(w.deepest, depth)
}

// Depth returns how many commands a host whose busy VMs have weight may keep at
// the array until the next call. Over many calls it averages the window, which
// is not a whole number.
func (w *Window) Depth(now blk.Time, weight float64) int {
	beta := weight * betaPerWeight
	if w.latency == 0 {
		w.size = min(firstWindow*beta, mostWindow)
	}
	// A change shows in the latency only once the commands sent since have come back.
	if w.samples > 0 && now.Sub(w.began) >= 2*w.latency {
		if w.filled--; w.deepest >= int(w.size) {
			w.filled += 2
		}
		w.update(beta)
		w.began, w.sum, w.samples, w.deepest = now, 0, 0, 0
	}
	depth, carried := math.Modf(max(1, w.size) + w.carried)
	w.carried = carried
	return int(depth)
}

// Full reports whether the window has mostly been full since the last call.
func (w *Window) Full() bool {
	full := w.filled > 0
	w.filled = 0
	return full
}

func (w *Window) update(beta float64) {
	latest := max(1, w.sum/time.Duration(w.samples))
	if w.latency == 0 {
		w.latency = latest
	}
	w.latency = time.Duration((1-windowAlpha)*float64(latest) + windowAlpha*float64(w.latency))
	aim := float64(w.threshold)/float64(max(1, w.latency))*w.size + beta
	// A window that is not being filled says nothing of the array, and must not grow.
	most := min(mostWindow, 2*float64(w.deepest)+beta)
	w.size = max(1, min((1-windowGamma)*w.size+windowGamma*aim, most))
}

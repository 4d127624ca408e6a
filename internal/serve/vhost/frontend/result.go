package frontend

import (
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"flubber/blk"
)

// Result sums up the requests that completed within a window of time. A
// latency runs from putting a request in the ring to seeing it completed.
type Result struct {
	Elapsed             time.Duration
	Requests            int64 // Errors among them
	Errors              int64
	Bytes               blk.Bytes
	Mean, P50, P99, Max time.Duration // the percentiles are good to 1%
}

// IOPS is the rate of requests.
func (r Result) IOPS() blk.IOPS { return blk.IOPS(float64(r.Requests) / r.Elapsed.Seconds()) }

// Bandwidth is the rate of data read and written.
func (r Result) Bandwidth() blk.Bandwidth {
	return blk.Bandwidth(float64(r.Bytes) / r.Elapsed.Seconds())
}

// longestLatency is where latencies are clamped, since the histogram would drop them.
const longestLatency = time.Hour

// window gathers a Result.
type window struct {
	mu        sync.Mutex
	began     time.Time
	result    Result
	total     time.Duration
	latencies *hdrhistogram.Histogram
}

func (w *window) open(now time.Time) {
	const digits = 2
	w.began, w.result, w.total = now, Result{}, 0
	w.latencies = hdrhistogram.New(1, int64(longestLatency), digits)
}

// record needs mu held, which its caller does once for a batch.
func (w *window) record(latency time.Duration, length blk.Bytes, ok bool) {
	w.result.Requests++
	if ok {
		w.result.Bytes += length
	} else {
		w.result.Errors++
	}
	w.total += latency
	w.result.Max = max(w.result.Max, latency)
	_ = w.latencies.RecordValue(int64(min(latency, longestLatency)))
}

func (w *window) cut() Result {
	w.mu.Lock()
	defer w.mu.Unlock()
	now, result := time.Now(), w.result
	result.Elapsed = now.Sub(w.began)
	if result.Requests > 0 {
		result.Mean = w.total / time.Duration(result.Requests)
		result.P50 = min(time.Duration(w.latencies.ValueAtQuantile(50)), result.Max)
		result.P99 = min(time.Duration(w.latencies.ValueAtQuantile(99)), result.Max)
	}
	w.open(now)
	return result
}

package control

import (
	"cmp"
	"math"
	"time"

	"flubber/blk"
)

// SLO is blk.SLO in JSON. A zero field is unset.
type SLO struct {
	IOPS                   float64 `json:"iops"`
	BytesPerSecond         float64 `json:"bandwidth_bytes_per_second"`
	LatencySeconds         float64 `json:"latency_seconds"`
	P99Seconds             float64 `json:"p99_latency_seconds"`
	Weight                 float64 `json:"weight"`
	MaxIOPS                float64 `json:"max_iops"`
	MaxBytesPerSecond      float64 `json:"max_bandwidth_bytes_per_second"`
	MaxReadIOPS            float64 `json:"max_read_iops"`
	MaxWriteIOPS           float64 `json:"max_write_iops"`
	MaxReadBytesPerSecond  float64 `json:"max_read_bandwidth_bytes_per_second"`
	MaxWriteBytesPerSecond float64 `json:"max_write_bandwidth_bytes_per_second"`
	Burst                  int     `json:"burst_requests"`
	Background             bool    `json:"background"`
}

// NewSLO puts an SLO into the API's units.
func NewSLO(s blk.SLO) SLO {
	return SLO{
		IOPS:                   float64(s.IOPS),
		BytesPerSecond:         float64(s.Bandwidth),
		LatencySeconds:         s.Latency.Seconds(),
		P99Seconds:             s.P99Latency.Seconds(),
		Weight:                 s.Weight,
		MaxIOPS:                float64(s.MaxIOPS),
		MaxBytesPerSecond:      float64(s.MaxBandwidth),
		MaxReadIOPS:            float64(s.MaxReadIOPS),
		MaxWriteIOPS:           float64(s.MaxWriteIOPS),
		MaxReadBytesPerSecond:  float64(s.MaxReadBandwidth),
		MaxWriteBytesPerSecond: float64(s.MaxWriteBandwidth),
		Burst:                  s.Burst,
		Background:             s.Background,
	}
}

// SLOPatch changes some keys of an SLO. A nil field is left alone, and a zero
// one is unset whatever the config file says.
type SLOPatch struct {
	IOPS                   *float64 `json:"iops,omitempty"`
	BytesPerSecond         *float64 `json:"bandwidth_bytes_per_second,omitempty"`
	LatencySeconds         *float64 `json:"latency_seconds,omitempty"`
	P99Seconds             *float64 `json:"p99_latency_seconds,omitempty"`
	Weight                 *float64 `json:"weight,omitempty"`
	MaxIOPS                *float64 `json:"max_iops,omitempty"`
	MaxBytesPerSecond      *float64 `json:"max_bandwidth_bytes_per_second,omitempty"`
	MaxReadIOPS            *float64 `json:"max_read_iops,omitempty"`
	MaxWriteIOPS           *float64 `json:"max_write_iops,omitempty"`
	MaxReadBytesPerSecond  *float64 `json:"max_read_bandwidth_bytes_per_second,omitempty"`
	MaxWriteBytesPerSecond *float64 `json:"max_write_bandwidth_bytes_per_second,omitempty"`
	Burst                  *int     `json:"burst_requests,omitempty"`
	Background             *bool    `json:"background,omitempty"`
}

// NewSLOPatch returns the patch that sets the config keys for which given is
// true to their values in slo.
func NewSLOPatch(slo blk.SLO, given func(key string) bool) SLOPatch {
	s := NewSLO(slo)
	return SLOPatch{
		IOPS:                   pointIf(given("iops"), s.IOPS),
		BytesPerSecond:         pointIf(given("bandwidth"), s.BytesPerSecond),
		LatencySeconds:         pointIf(given("latency"), s.LatencySeconds),
		P99Seconds:             pointIf(given("p99_latency"), s.P99Seconds),
		Weight:                 pointIf(given("weight"), s.Weight),
		MaxIOPS:                pointIf(given("max_iops"), s.MaxIOPS),
		MaxBytesPerSecond:      pointIf(given("max_bandwidth"), s.MaxBytesPerSecond),
		MaxReadIOPS:            pointIf(given("max_read_iops"), s.MaxReadIOPS),
		MaxWriteIOPS:           pointIf(given("max_write_iops"), s.MaxWriteIOPS),
		MaxReadBytesPerSecond:  pointIf(given("max_read_bandwidth"), s.MaxReadBytesPerSecond),
		MaxWriteBytesPerSecond: pointIf(given("max_write_bandwidth"), s.MaxWriteBytesPerSecond),
		Burst:                  pointIf(given("burst"), s.Burst),
		Background:             pointIf(given("background"), s.Background),
	}
}

func pointIf[T any](wanted bool, value T) *T {
	if !wanted {
		return nil
	}
	return &value
}

// Apply overrides slo with the patch, and lists the config keys that it set.
func (p SLOPatch) Apply(slo blk.SLO) (_ blk.SLO, keys []string) {
	s := NewSLO(slo)
	keys = []string{}
	override(&keys, "iops", &s.IOPS, p.IOPS)
	override(&keys, "bandwidth", &s.BytesPerSecond, p.BytesPerSecond)
	override(&keys, "latency", &s.LatencySeconds, p.LatencySeconds)
	override(&keys, "p99_latency", &s.P99Seconds, p.P99Seconds)
	override(&keys, "weight", &s.Weight, p.Weight)
	override(&keys, "max_iops", &s.MaxIOPS, p.MaxIOPS)
	override(&keys, "max_bandwidth", &s.MaxBytesPerSecond, p.MaxBytesPerSecond)
	override(&keys, "max_read_iops", &s.MaxReadIOPS, p.MaxReadIOPS)
	override(&keys, "max_write_iops", &s.MaxWriteIOPS, p.MaxWriteIOPS)
	override(&keys, "max_read_bandwidth", &s.MaxReadBytesPerSecond, p.MaxReadBytesPerSecond)
	override(&keys, "max_write_bandwidth", &s.MaxWriteBytesPerSecond, p.MaxWriteBytesPerSecond)
	override(&keys, "burst", &s.Burst, p.Burst)
	override(&keys, "background", &s.Background, p.Background)
	return s.SLO(), keys
}

// SLO is the inverse of NewSLO.
func (s SLO) SLO() blk.SLO {
	return blk.SLO{
		IOPS:              blk.IOPS(s.IOPS),
		Bandwidth:         blk.Bandwidth(s.BytesPerSecond),
		Latency:           Duration(s.LatencySeconds),
		P99Latency:        Duration(s.P99Seconds),
		Weight:            s.Weight,
		MaxIOPS:           blk.IOPS(s.MaxIOPS),
		MaxBandwidth:      blk.Bandwidth(s.MaxBytesPerSecond),
		MaxReadIOPS:       blk.IOPS(s.MaxReadIOPS),
		MaxWriteIOPS:      blk.IOPS(s.MaxWriteIOPS),
		MaxReadBandwidth:  blk.Bandwidth(s.MaxReadBytesPerSecond),
		MaxWriteBandwidth: blk.Bandwidth(s.MaxWriteBytesPerSecond),
		Burst:             s.Burst,
		Background:        s.Background,
	}
}

func override[T any](keys *[]string, key string, field, value *T) {
	if value != nil {
		*field = *value
		*keys = append(*keys, key)
	}
}

// Then returns the patch that has the effect of p followed by later.
func (p SLOPatch) Then(later SLOPatch) SLOPatch {
	return SLOPatch{
		IOPS:                   cmp.Or(later.IOPS, p.IOPS),
		BytesPerSecond:         cmp.Or(later.BytesPerSecond, p.BytesPerSecond),
		LatencySeconds:         cmp.Or(later.LatencySeconds, p.LatencySeconds),
		P99Seconds:             cmp.Or(later.P99Seconds, p.P99Seconds),
		Weight:                 cmp.Or(later.Weight, p.Weight),
		MaxIOPS:                cmp.Or(later.MaxIOPS, p.MaxIOPS),
		MaxBytesPerSecond:      cmp.Or(later.MaxBytesPerSecond, p.MaxBytesPerSecond),
		MaxReadIOPS:            cmp.Or(later.MaxReadIOPS, p.MaxReadIOPS),
		MaxWriteIOPS:           cmp.Or(later.MaxWriteIOPS, p.MaxWriteIOPS),
		MaxReadBytesPerSecond:  cmp.Or(later.MaxReadBytesPerSecond, p.MaxReadBytesPerSecond),
		MaxWriteBytesPerSecond: cmp.Or(later.MaxWriteBytesPerSecond, p.MaxWriteBytesPerSecond),
		Burst:                  cmp.Or(later.Burst, p.Burst),
		Background:             cmp.Or(later.Background, p.Background),
	}
}

// Duration converts one of the API's times. One of more than a century is cut to that.
func Duration(seconds float64) time.Duration {
	const century = 100 * 365 * 24 * 3600
	return time.Duration(math.Round(max(-century, min(seconds, century)) * float64(time.Second)))
}

package config

import (
	"errors"
	"fmt"
	"time"

	"flubber/blk"
	"flubber/internal/units"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

// SLOKeys lists the keys of a [vm] table.
func SLOKeys() []Key[blk.SLO] {
	return []Key[blk.SLO]{
		key("iops", "floor, in `requests` a second", units.ParseIOPS,
			func(s *blk.SLO) *blk.IOPS { return &s.IOPS }),
		key("bandwidth", "floor, as a `rate` such as 20MB/s", units.ParseBandwidth,
			func(s *blk.SLO) *blk.Bandwidth { return &s.Bandwidth }),
		key("latency", "each request's deadline and the bound on the mean, a `time` such as 60ms", units.ParseLatency,
			func(s *blk.SLO) *time.Duration { return &s.Latency }),
		key("p99_latency", "the bound on the 99th percentile of latency, a `time` such as 20ms", units.ParseLatency,
			func(s *blk.SLO) *time.Duration { return &s.P99Latency }),
		key("weight", "relative `share` of spare time, and of an overbooked disk", parseWeight,
			func(s *blk.SLO) *float64 { return &s.Weight }),
		key("max_iops", "cap, in `requests` a second", units.ParseIOPS,
			func(s *blk.SLO) *blk.IOPS { return &s.MaxIOPS }),
		key("max_bandwidth", "cap, as a `rate` such as 100MB/s", units.ParseBandwidth,
			func(s *blk.SLO) *blk.Bandwidth { return &s.MaxBandwidth }),
		key("max_read_iops", "cap on reads, in `requests` a second", units.ParseIOPS,
			func(s *blk.SLO) *blk.IOPS { return &s.MaxReadIOPS }),
		key("max_write_iops", "cap on writes, in `requests` a second", units.ParseIOPS,
			func(s *blk.SLO) *blk.IOPS { return &s.MaxWriteIOPS }),
		key("max_read_bandwidth", "cap on reads, as a `rate`", units.ParseBandwidth,
			func(s *blk.SLO) *blk.Bandwidth { return &s.MaxReadBandwidth }),
		key("max_write_bandwidth", "cap on writes, as a `rate`", units.ParseBandwidth,
			func(s *blk.SLO) *blk.Bandwidth { return &s.MaxWriteBandwidth }),
		key("burst", "`requests` that idle time may bank", units.ParseCount,
			func(s *blk.SLO) *int { return &s.Burst }),
		key("background", "defer all of the VM's I/O", units.ParseBool,
			func(s *blk.SLO) *bool { return &s.Background }),
	}
}

func parseWeight(text string) (float64, error) {
	weight, err := units.ParseNumber(text)
	if err == nil && weight == 0 {
		return 0, errors.New("must be above 0: the default is 1, and background = true gives a VM only spare time")
	}
	return weight, err
}

// ReadSLO reads a [vm.NAME] table.
func ReadSLO(t *Table) (slo blk.SLO) {
	t.reject(CheckName(t.Name()))
	readKeys(t, SLOKeys(), &slo)
	t.reject(CheckSLO(slo))
	return slo
}

// CheckSLO returns a *KeyError for a value out of range, or a cap under its floor.
func CheckSLO(s blk.SLO) error {
	for _, r := range []struct {
		key              string
		value, low, high float64
		span             string
	}{
		{"iops", float64(s.IOPS), 0.01, 1e9, "0.01 to 1000000000"},
		{"bandwidth", float64(s.Bandwidth), 1, 1e15, "1B/s to 1PB/s"},
		{"latency", s.Latency.Seconds(), 1e-6, 3600, "1us to 1h"},
		{"p99_latency", s.P99Latency.Seconds(), 1e-6, 3600, "1us to 1h"},
		{"weight", s.Weight, 0.001, 1e6, "0.001 to 1000000"},
		{"max_iops", float64(s.MaxIOPS), 0.01, 1e9, "0.01 to 1000000000"},
		{"max_bandwidth", float64(s.MaxBandwidth), 1, 1e15, "1B/s to 1PB/s"},
		{"max_read_iops", float64(s.MaxReadIOPS), 0.01, 1e9, "0.01 to 1000000000"},
		{"max_write_iops", float64(s.MaxWriteIOPS), 0.01, 1e9, "0.01 to 1000000000"},
		{"max_read_bandwidth", float64(s.MaxReadBandwidth), 1, 1e15, "1B/s to 1PB/s"},
		{"max_write_bandwidth", float64(s.MaxWriteBandwidth), 1, 1e15, "1B/s to 1PB/s"},
		{"burst", float64(s.Burst), 1, 1e9, "1 to 1000000000"},
	} {
		if r.value != 0 && (r.value < r.low || r.value > r.high) {
			return keyErrorf(r.key, "out of range: give a value from %s", r.span)
		}
	}
	switch {
	case s.MaxIOPS > 0 && s.MaxIOPS < s.IOPS:
		return keyErrorf("max_iops", "the cap of %s is under the floor of %s: raise max_iops or lower iops",
			units.FormatIOPS(s.MaxIOPS), units.FormatIOPS(s.IOPS))
	case s.MaxBandwidth > 0 && s.MaxBandwidth < s.Bandwidth:
		return keyErrorf("max_bandwidth", "the cap of %s is under the floor of %s: raise max_bandwidth or lower bandwidth",
			units.FormatBandwidth(s.MaxBandwidth), units.FormatBandwidth(s.Bandwidth))
	case s.MaxReadIOPS > 0 && s.MaxWriteIOPS > 0 && s.MaxReadIOPS+s.MaxWriteIOPS < s.IOPS:
		return keyErrorf("max_read_iops", "with max_write_iops it allows %s, under the floor of %s: raise one of them or lower iops",
			units.FormatIOPS(s.MaxReadIOPS+s.MaxWriteIOPS), units.FormatIOPS(s.IOPS))
	case s.MaxReadBandwidth > 0 && s.MaxWriteBandwidth > 0 && s.MaxReadBandwidth+s.MaxWriteBandwidth < s.Bandwidth:
		return keyErrorf("max_read_bandwidth", "with max_write_bandwidth it allows %s, under the floor of %s: raise one of them or lower bandwidth",
			units.FormatBandwidth(s.MaxReadBandwidth+s.MaxWriteBandwidth), units.FormatBandwidth(s.Bandwidth))
	}
	return nil
}

// Policies lists the values of a disk's vbc key.
func Policies() []vbc.Kind {
	return []vbc.Kind{vbc.Credit, vbc.CreditPaper, vbc.MClock, vbc.MaxMin, vbc.None}
}

// Unused returns the keys of an SLO that have no effect under a disk's policies.
func Unused(s blk.SLO, c tapdisk.Config) (unused []KeyError) {
	capped := s.MaxIOPS+s.MaxReadIOPS+s.MaxWriteIOPS > 0 || s.MaxBandwidth+s.MaxReadBandwidth+s.MaxWriteBandwidth > 0
	given := map[string]bool{
		"iops": s.IOPS > 0, "bandwidth": s.Bandwidth > 0, "latency": s.Latency > 0, "weight": s.Weight > 0,
		"p99_latency": s.P99Latency > 0,
		"burst":       s.Burst > 0 && !capped, // caps have a burst under every policy
	}
	ignore := func(setting string, keys ...string) {
		for _, key := range keys {
			if given[key] {
				given[key] = false
				unused = append(unused, KeyError{key, fmt.Errorf("has no effect with %s: remove one of the two", setting)})
			}
		}
	}
	if s.Background {
		ignore("background = true", "iops", "bandwidth", "latency", "p99_latency")
	}
	policy := fmt.Sprintf("vbc = %q", c.VBC)
	switch c.VBC {
	case vbc.CreditPaper:
		ignore(policy, "bandwidth", "weight", "burst")
	case vbc.MClock:
		ignore(policy, "bandwidth")
	case vbc.MaxMin:
		ignore(policy, "iops", "burst")
	case vbc.None:
		ignore(policy, "iops", "bandwidth", "weight", "burst")
	default:
		return unused // the credit policies steer by latency under any vlc
	}
	ignore(policy, "p99_latency")
	if c.VLC == vlc.FIFO && c.VBC != vbc.CreditPaper {
		ignore(fmt.Sprintf("vlc = %q", c.VLC), "latency")
	}
	return unused
}

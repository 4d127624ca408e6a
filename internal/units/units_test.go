package units

import (
	"strings"
	"testing"
	"time"

	"flubber/blk"
)

func expect[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, fixes map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
	for text, fix := range fixes {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), fix) {
			t.Errorf("%q gave %v, %v; want an error that says %q", text, got, err, fix)
		}
	}
}

func TestParseLatency(t *testing.T) {
	const ms = time.Millisecond
	expect(t, ParseLatency, map[string]time.Duration{
		"60ms": 60 * ms, " 60 ms ": 60 * ms, "60\u00a0ms": 60 * ms, "60 MS": 60 * ms, "60 msec": 60 * ms, "60 milliseconds": 60 * ms,
		"0.5s": 500 * ms, ".5 sec": 500 * ms, "200µs": ms / 5, "200us": ms / 5, "1m30s": 90 * time.Second, "0": 0,
	}, map[string]string{
		"60": `write "60ms"`, "60m": `write "60ms"`, "0,5s": "comma", "-5ms": "negative", "6 0ms": "cannot read",
		"": "cannot read", "60 parsecs": "cannot read", "9999999999h": "cannot read",
	})
}

func TestParseBytes(t *testing.T) {
	expect(t, ParseBytes, map[string]blk.Bytes{
		"20GiB": 20 * blk.GiB, "20 gib": 20 * blk.GiB, "20G": 20 * blk.GiB, "1.5 MiB": 3 * blk.MiB / 2, "20MB": 20e6,
		"4096": 4096, "1_048_576": blk.MiB, "512B": 512, "+1K": blk.KiB, "２０ＭＢ": 20e6,
	}, map[string]string{
		"20Gb": "bits", "1,024": "comma", "20 XB": "unknown unit", "9EiB": "too large", "1e999": "too large", "-1": "negative", "1 000": "cannot read",
	})
}

func TestParseBandwidth(t *testing.T) {
	expect(t, ParseBandwidth, map[string]blk.Bandwidth{
		"20MB/s": 20e6, "20 MiB/s": 20 << 20, "20MB": 20e6, "20 mb/s": 20e6, "20 MB / s": 20e6, "20MBps": 20e6, "20000000": 20e6, "500B/s": 500, "0": 0,
	}, map[string]string{
		"20": `write "20MB/s"`, "100Mbps": "bits", "100 Mbit/s": "bits", "20MB/h": "unknown unit", "fast": "cannot read",
	})
}

func TestParseNumbers(t *testing.T) {
	expect(t, ParseIOPS, map[string]blk.IOPS{"120": 120, "0.5": 0.5, "120 IOPS": 120, "20k": 20000, "1e3": 1000},
		map[string]string{"1,000": "comma", "NaN": "cannot read", "+Inf": "cannot read", "120ms": "unknown unit"})
	expect(t, ParseCount, map[string]int{"256": 256, "256.0": 256}, map[string]string{"2.5": "whole number", "1e12": "too large"})
	expect(t, ParseNumber, map[string]float64{"2": 2}, map[string]string{"2x": "takes no unit"})
	expect(t, ParseShare, map[string]blk.Share{"0.1": 0.1, "10 %": 0.1, "1": 1}, map[string]string{"10": "from 0 to 1"})
	expect(t, ParseBool, map[string]bool{"true": true, "Yes": true, "off": false}, map[string]string{"maybe": "true nor false"})
}

func TestFormat(t *testing.T) {
	for _, c := range [][2]string{
		{FormatIOPS(0.5), "0.5"}, {FormatIOPS(99.96), "100"}, {FormatIOPS(123456.7), "123457"},
		{FormatBandwidth(20e6), "20MB/s"}, {FormatBandwidth(999_900), "1MB/s"}, {FormatBandwidth(0), "0B/s"},
		{FormatBytes(20 * blk.GiB), "20GiB"}, {FormatBytes(1536), "1.5KiB"},
		{FormatDuration(1254 * time.Millisecond), "1.25s"}, {FormatDuration(850 * time.Microsecond), "850us"}, {FormatDuration(time.Hour), "3600s"},
		{FormatShare(0.854), "85%"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}

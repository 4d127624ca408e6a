package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// synonyms are what libvirt, QEMU, the papers and common sense call our keys.
// They come before the nearest spelling, which would take min_iops for max_iops.
var synonyms = []struct {
	pattern *regexp.Regexp
	key     string
}{
	{regexp.MustCompile(`^(?:min|minimum|floor|reserved|guaranteed|target)_(iops|bandwidth)$`), "$1"},
	{regexp.MustCompile(`^(iops|bandwidth)_(?:min|minimum|floor|target)$`), "$1"},
	{regexp.MustCompile(`^(?:floor|reservation)$`), "iops"},
	{regexp.MustCompile(`^(?:min_)?(?:bw|bps|throughput)$`), "bandwidth"},
	{regexp.MustCompile(`^(?:(?:max|mean|avg|target)_latency|latency_(?:max|target|ms)|deadline)$`), "latency"},
	{regexp.MustCompile(`^(?:p99|latency_p99|tail_latency)$`), "p99_latency"},
	{regexp.MustCompile(`^(?:shares|priority)$`), "weight"},
	{regexp.MustCompile(`^(iops|bandwidth)_(?:max|limit|cap)$`), "max_$1"},
	{regexp.MustCompile(`^(?:limit|cap|total_iops_sec)$`), "max_iops"},
	{regexp.MustCompile(`^(?:total_bytes_sec|max_bw|max_bps|max_throughput)$`), "max_bandwidth"},
	{regexp.MustCompile(`^(read|write)_iops(?:_sec)?$`), "max_${1}_iops"},
	{regexp.MustCompile(`^(read|write)_(?:bytes_sec|bandwidth|bps)$`), "max_${1}_bandwidth"},
}

// canonical returns our word for a key, as far as that is known.
func canonical(key string) string {
	key = strings.ReplaceAll(strings.ToLower(key), "-", "_")
	for _, s := range synonyms {
		if s.pattern.MatchString(key) {
			return s.pattern.ReplaceAllString(key, s.key)
		}
	}
	return key
}

// Meant returns the known key that an unknown one probably stands for, if any.
func Meant(key string, known []string) string {
	if ours := canonical(key); slices.Contains(known, ours) {
		return ours
	} else if strings.HasPrefix(ours, "min_") {
		return "" // a floor is never a slip for a cap
	}
	return Nearest(key, known)
}

// Names lists the names of keys.
func Names[T any](keys []Key[T]) (names []string) {
	for _, k := range keys {
		names = append(names, k.Name)
	}
	return names
}

// SLOKey returns the key of a [vm] table that this is or is another word for, if any.
func SLOKey(key string) string {
	if key = canonical(key); slices.Contains(Names(SLOKeys()), key) {
		return key
	}
	return ""
}

// diskKeys lists the keys that a disk's table is asked for.
func diskKeys() []string {
	t := &Table{doc: &Document{}}
	ReadScheduler(t)
	ReadModel(t)
	return t.asked
}

// misplaced says where a key belongs, if that is in another kind of table.
func (t *Table) misplaced(key string) string {
	kind, name := "", "NAME"
	if len(t.key) == 2 {
		kind = t.key[0]
	}
	if kind == "vm" || kind == "volume" || kind == "workload" {
		name = t.Name()
	}
	valueOf := func(key string) (text string) {
		if t.Has(key) {
			text, _ = asText(t.decode(t.values[key]))
		}
		return text
	}
	switch ours := canonical(key); {
	case kind != "vm" && SLOKey(key) != "":
		return fmt.Sprintf("an SLO belongs to a VM and covers all of its volumes: write %s under [vm.%s]", ours, cmp.Or(valueOf("vm"), name))
	case kind == "vm" && t.doc.root.known["volume"] && slices.Contains(Names(VolumeKeys()), ours):
		return fmt.Sprintf("it belongs to a volume: write %s under [volume.%s]", ours, name)
	case kind != "disk" && slices.Contains(diskKeys(), ours):
		return fmt.Sprintf("it belongs to a physical disk: write %s under [disk.%s]", ours, cmp.Or(valueOf("disk"), "NAME"))
	}
	return ""
}

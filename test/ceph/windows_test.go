//go:build ceph

package ceph_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"flubber/test/internal/rig"
)

// With no daemon in the way, fio keeps fixed windows of 1:3 at the two images.
// This shows how far any policy that only sizes windows could divide the cluster.
func TestWhatFixedWindowsGet(t *testing.T) {
	c := startCluster(t)
	uris := [2]string{c.export("light"), c.export("heavy")}
	for _, uri := range uris {
		rig.Run(t, "fio", "--name=fill", "--ioengine=nbd", "--uri="+uri, "--size="+imageSize, "--rw=write", "--bs=1M")
	}
	for _, depth := range []int{1, 4, 16, 32} {
		args := []string{"--output-format=json", "--thread", "--ioengine=nbd", "--size=" + imageSize, "--rw=randread", "--time_based", "--runtime=4"}
		for i, uri := range uris {
			args = append(args, fmt.Sprint("--name=", i), "--uri="+uri, fmt.Sprint("--iodepth=", depth*(1+2*i)))
		}
		var result struct {
			Jobs [2]struct {
				Read struct {
					IOPS    float64
					Latency struct{ Mean float64 } `json:"lat_ns"`
				}
			}
		}
		output := rig.Run(t, "fio", args...)
		rig.Check(t, json.Unmarshal([]byte(output[max(0, strings.Index(output, "{")):]), &result))
		light, heavy := result.Jobs[0].Read, result.Jobs[1].Read
		if light.IOPS == 0 || heavy.IOPS == 0 {
			t.Fatalf("a job made no reads:\n%s", output)
		}
		t.Logf("windows %2d:%-2d  %5.0f and %5.0f IOPS (1:%.2f) at %4.1f and %4.1f ms", depth, 3*depth,
			light.IOPS, heavy.IOPS, heavy.IOPS/light.IOPS, light.Latency.Mean/1e6, heavy.Latency.Mean/1e6)
	}
}

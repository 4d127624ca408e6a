package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestMistakesInASharedArea(t *testing.T) {
	for keys, want := range map[string]string{
		"shared = true\nshared_area = '/srv/a'":          "disk.d.shared_area: is the path of volume a",
		"shared = true\nshared_area = 'nbd://host:port'": "disk.d.shared_area: NBD URI",
		"shared_area = '/srv/area'":                      "disk.d.shared_area: has no effect unless shared = true",
	} {
		c, err := parse("[volume.a]\npath = '/srv/a'\ndisk = 'd'\n[disk.d]\n" + keys)
		said := fmt.Sprint(err)
		if err == nil {
			said = fmt.Sprint(c.Warnings, c.Disk("d").Area)
		}
		if !strings.Contains(said, want) {
			t.Errorf("%q gives %s, want %q", keys, said, want)
		}
	}
}

package control

import (
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
)

func TestEveryConfigKeyCanBePatchedAlone(t *testing.T) {
	full := blk.SLO{
		IOPS: 1, Bandwidth: 2, Latency: 3 * time.Millisecond, Weight: 4, MaxIOPS: 5, MaxBandwidth: 6, Burst: 7, Background: true,
		P99Latency: 8 * time.Millisecond, MaxReadIOPS: 9, MaxWriteIOPS: 10, MaxReadBandwidth: 11, MaxWriteBandwidth: 12,
	}
	var all SLOPatch
	for _, key := range config.SLOKeys() {
		patch := NewSLOPatch(full, func(name string) bool { return name == key.Name })
		if slo, keys := patch.Apply(blk.SLO{}); slo == (blk.SLO{}) || len(keys) != 1 || keys[0] != key.Name {
			t.Errorf("a patch of %s gave %+v and set %v", key.Name, slo, keys)
		}
		all = all.Then(patch)
	}
	if slo, _ := all.Apply(blk.SLO{}); slo != full {
		t.Errorf("the patches together gave %+v", slo)
	}
	if slo, _ := all.Then(NewSLOPatch(blk.SLO{}, func(string) bool { return true })).Apply(full); slo != (blk.SLO{}) {
		t.Errorf("a patch of zeroes left %+v", slo)
	}
}

func TestCostModelSurvivesItsUnits(t *testing.T) {
	m := blk.CostModel{
		Read: blk.TransferCost{Overhead: 1, Position: 8_500_001, Rate: 3}, Write: blk.TransferCost{Overhead: 4, Position: 5, Rate: 6},
		Flush: 7, Discard: 8, WriteZeroes: 9,
	}
	if got := NewCostModel(m).Model(); got != m {
		t.Errorf("got %+v", got)
	}
}

// The manual is the record of what was promised, so this also catches a renamed field.
func TestManualHasEveryField(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/api.md")
	if err != nil {
		t.Fatal(err)
	}
	var check func(reflect.Type)
	check = func(object reflect.Type) {
		if object.Kind() == reflect.Slice {
			object = object.Elem()
		}
		if object.Kind() != reflect.Struct {
			return
		}
		for field := range object.Fields() {
			if name := field.Tag.Get("json"); !field.Anonymous && name != "-" && !strings.Contains(string(manual), "`"+name+"`") {
				t.Errorf("docs/api.md lacks %s.%s, named %q", object.Name(), field.Name, name)
			}
			check(field.Type)
		}
	}
	check(reflect.TypeFor[Status]())
	check(reflect.TypeFor[SLOResult]())
}

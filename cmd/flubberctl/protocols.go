package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"flubber/internal/daemon/control"
)

var ownerWords = map[control.Owner]string{
	control.OwnerHere:      "owned by this host",
	control.OwnerElsewhere: "owned by another host",
	control.OwnerNobody:    "owned by no host",
	control.OwnerUnknown:   "not owned by this host",
}

// protocolLines say by which way each attached volume is reached, and who owns those that migrate.
func protocolLines(volumes []control.Volume) (lines []string) {
	names := map[string][]string{}
	for _, v := range volumes {
		for _, p := range v.AttachedBy {
			way := "attached by " + string(p)
			names[way] = append(names[way], v.Name)
		}
		if owner, migrates := ownerWords[v.Owner]; migrates {
			names[owner] = append(names[owner], v.Name)
		}
	}
	for _, words := range slices.Sorted(maps.Keys(names)) {
		lines = append(lines, fmt.Sprintf("%s: %s", words, strings.Join(names[words], ", ")))
	}
	return lines
}

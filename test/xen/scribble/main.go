// Scribble runs in a test's dom0 and does to a guest's ring what a faulty driver
// would: it claims more requests than the ring can hold.
package main

import (
	"encoding/binary"
	"flag"
	"log"

	"flubber/internal/serve/blkif/xendev"
)

func main() {
	domain, ref := flag.Uint("domain", 0, "the guest"), flag.Uint("ref", 0, "the grant of the ring's first page")
	flag.Parse()
	grants, err := xendev.OpenGrants(xendev.Domain(*domain))
	if err != nil {
		log.Fatal(err)
	}
	ring, err := grants.Map([]xendev.Ref{xendev.Ref(*ref)})
	if err != nil {
		log.Fatal(err)
	}
	binary.NativeEndian.PutUint32(ring, binary.NativeEndian.Uint32(ring)+1000)
	grants.Close()
}

package xenstore_test

import (
	"errors"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"flubber/internal/serve/blkif/xenstore"
	"flubber/internal/testkit/fakestore"
)

func TestTransactionStartsAgainAfterAConflict(t *testing.T) {
	var store fakestore.Store
	client := store.Connect()
	defer client.Close()
	err := client.Transact(func(tree xenstore.Tree) error {
		seen, err := tree.Read("a")
		store.Set("", map[string]string{"a": "new"})
		return errors.Join(err, tree.Write("b", seen))
	})
	if got := store.Get("b"); err != nil || got != "new" {
		t.Errorf("b is %q, with error %v", got, err)
	}
}

func TestListMayOutgrowAMessage(t *testing.T) {
	var store fakestore.Store
	var want []string
	for guest := range 2000 {
		want = append(want, strconv.Itoa(10000+guest))
		store.Set("vbd", map[string]string{want[guest]: ""})
	}
	client := store.Connect()
	defer client.Close()
	if got, err := client.List("vbd"); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %d names, with error %v", len(got), err)
	}
}

// The bytes are those of io/xs_wire.h, on a little-endian machine.
func TestWhatAStoreMaySay(t *testing.T) {
	const ids = "\x00\x00\x00\x00\x00\x00\x00\x00"
	for answer, want := range map[string]string{
		"\x02\x00\x00\x00" + ids + "\x01\x00\x00\x004":          "4",
		"\x10\x00\x00\x00" + ids + "\x07\x00\x00\x00ENOENT\x00": "",
		"\x10\x00\x00\x00" + ids + "\x07\x00\x00\x00EACCES\x00": "xenstore: a/b: EACCES",
		"\x02\x00\x00\x00" + ids + "\x01\x10\x00\x00":           "lost xenstore: a message of 4097 bytes, where 4096 is the limit",
	} {
		ours, theirs := net.Pipe()
		var request strings.Builder
		go func() {
			_, _ = io.CopyN(&request, theirs, 20)
			_, _ = io.WriteString(theirs, answer)
		}()
		client := xenstore.NewClient(ours)
		got, err := client.Read("a/b")
		client.Close()
		if err != nil {
			got = err.Error()
		}
		if got != want || request.String() != "\x02\x00\x00\x00"+ids+"\x04\x00\x00\x00a/b\x00" {
			t.Errorf("asked %q and got %q, want %q", request.String(), got, want)
		}
	}
}

// Package xenstore is a client of xenstore, the tree of small values in which
// Xen's tools, back ends and guests meet.
package xenstore

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	socketPath = "/run/xenstored/socket"
	devicePath = "/dev/xen/xenbus" // for a store that runs in another domain

	// answerTimeout ends a connection to a store that hangs.
	answerTimeout = 20 * time.Second
	// maxConflicts bounds the attempts at one transaction.
	maxConflicts = 16
)

// Client is one connection. Any goroutine may use it. A path that does not
// begin with a slash is relative to this domain's own directory.
type Client struct {
	Tree
	conn io.ReadWriteCloser

	asking  sync.Mutex // held from a request to its answer
	answers chan Message
	lost    chan struct{}
	cause   error // set before lost is closed

	watches sync.Map // path to func(changed string)
}

// Dial connects to this host's store.
func Dial() (*Client, error) {
	socket, err := net.Dial("unix", socketPath)
	if err == nil {
		return NewClient(socket), nil
	}
	device, deviceErr := os.OpenFile(devicePath, os.O_RDWR, 0)
	if deviceErr == nil {
		return NewClient(device), nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = deviceErr
	}
	return nil, fmt.Errorf("reach xenstore: %w", err)
}

// NewClient takes over conn.
func NewClient(conn io.ReadWriteCloser) *Client {
	c := &Client{conn: conn, answers: make(chan Message, 1), lost: make(chan struct{})}
	c.client = c
	go func() {
		c.cause = fmt.Errorf("lost xenstore: %w", c.receive())
		close(c.lost)
	}()
	return c
}

// Close ends the connection, and with it the watches and the calls under way.
func (c *Client) Close() { _ = c.conn.Close() }

// Lost is closed when the connection has ended.
func (c *Client) Lost() <-chan struct{} { return c.lost }

func (c *Client) receive() error {
	for in := bufio.NewReader(c.conn); ; {
		m, err := Receive(in)
		if err != nil {
			return err
		}
		if m.Kind != KindEvent {
			select {
			case c.answers <- m:
			default:
				return errors.New("an answer to no request")
			}
		} else if fields := m.Fields(); len(fields) == 2 {
			if changed, found := c.watches.Load(fields[1]); found {
				changed.(func(string))(fields[0])
			}
		}
	}
}

func (c *Client) ask(request Message) (Message, error) {
	c.asking.Lock()
	defer c.asking.Unlock()
	if err := request.Send(c.conn); err != nil {
		return Message{}, fmt.Errorf("lost xenstore: %w", err)
	}
	select {
	case answer := <-c.answers:
		if answer.Kind == KindError {
			subject, _, _ := strings.Cut(request.Payload, "\x00")
			return Message{}, fmt.Errorf("xenstore: %s: %w", subject, Refusal(strings.TrimRight(answer.Payload, "\x00")))
		}
		return answer, nil
	case <-c.lost:
		return Message{}, c.cause
	case <-time.After(answerTimeout):
		c.Close()
		return Message{}, fmt.Errorf("xenstore did not answer within %v", answerTimeout)
	}
}

// Watch calls changed once now, and then with the path of each change at or
// under path. changed must neither block nor use the client.
func (c *Client) Watch(path string, changed func(path string)) error {
	c.watches.Store(path, changed)
	_, err := c.call(KindWatch, path, path+"\x00")
	return err
}

// Unwatch ends the watch on path.
func (c *Client) Unwatch(path string) error {
	c.watches.Delete(path)
	_, err := c.call(KindUnwatch, path, path+"\x00")
	return err
}

// Transact applies all of change or none. It runs change again if what that read has changed meanwhile.
func (c *Client) Transact(change func(Tree) error) (err error) {
	for range maxConflicts {
		if err = c.attempt(change); !errors.Is(err, errConflict) {
			break
		}
	}
	return err
}

func (c *Client) attempt(change func(Tree) error) error {
	answer, err := c.call(KindBegin, "", "")
	if err != nil {
		return err
	}
	id, err := strconv.ParseUint(strings.TrimRight(answer.Payload, "\x00"), 10, 32)
	if err != nil {
		return fmt.Errorf("xenstore: begin a transaction: %w", err)
	}
	tree := Tree{c, uint32(id)}
	if err := change(tree); err != nil {
		_, _ = tree.call(KindEnd, "F", "") // if this fails, the transaction ends with the connection
		return err
	}
	_, err = tree.call(KindEnd, "T", "")
	return err
}

// Tree is the store, as it is or as a transaction sees it.
type Tree struct {
	client      *Client
	transaction uint32
}

func (t Tree) call(kind Kind, subject, rest string) (Message, error) {
	return t.client.ask(Message{Header{Kind: kind, Transaction: t.transaction}, subject + "\x00" + rest})
}

// Read returns a node's value, which is empty if there is no such node.
func (t Tree) Read(path string) (string, error) {
	answer, err := t.call(KindRead, path, "")
	return answer.Payload, unlessMissing(err)
}

// List returns the names of a node's children, of which a missing node has none.
func (t Tree) List(path string) ([]string, error) {
	answer, err := t.call(KindList, path, "")
	if errors.Is(err, errTooBig) {
		answer.Payload, err = t.listInParts(path)
	}
	return answer.Fields(), unlessMissing(err)
}

// listInParts is for a list that outgrows a message, as that of 700 guests does.
// Each part begins with the node's generation, and the last ends with an empty name.
func (t Tree) listInParts(path string) (names string, _ error) {
	for known := ""; ; {
		answer, err := t.call(KindListPart, path, strconv.Itoa(len(names))+"\x00")
		if err != nil {
			return "", err
		}
		generation, part, _ := strings.Cut(answer.Payload, "\x00")
		if names != "" && generation != known {
			names = ""
			continue
		}
		if known, names = generation, names+part; strings.HasSuffix(answer.Payload, "\x00\x00") {
			return names, nil
		}
	}
}

// Write sets a node, and makes those above it.
func (t Tree) Write(path, value string) error {
	_, err := t.call(KindWrite, path, value)
	return err
}

// Remove deletes a node, if there is one, and all under it.
func (t Tree) Remove(path string) error {
	_, err := t.call(KindRemove, path, "")
	return unlessMissing(err)
}

func unlessMissing(err error) error {
	if errors.Is(err, ErrMissing) {
		return nil
	}
	return err
}

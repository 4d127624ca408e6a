package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/sys/unix"
)

// Bounds on one message. QEMU sends at most 268 bytes and 8 descriptors, and
// rust-vmm's front ends at most these.
const (
	MaxPayload = 4096
	MaxFiles   = 32
)

type header struct {
	Code  Code
	Flags Flags
	Size  uint32
}

const headerSize = 12

// Message is a request or a reply.
type Message struct {
	Code    Code
	Flags   Flags
	Payload []byte
	Files   []int
}

// Encode lays out a payload. T must be one of this package's fixed-size types or an integer.
func Encode[T any](value T) []byte {
	payload, err := binary.Append(nil, binary.LittleEndian, value)
	if err != nil {
		panic(err)
	}
	return payload
}

// Decode reads a T from the start of a payload and returns what follows it.
func Decode[T any](payload []byte) (value T, rest []byte, err error) {
	n, err := binary.Decode(payload, binary.LittleEndian, &value)
	if err != nil {
		return value, nil, fmt.Errorf("the payload has %d bytes and needs %d", len(payload), binary.Size(value))
	}
	return value, payload[n:], nil
}

// Bytes returns the message as it travels, without its descriptors.
func (m *Message) Bytes() []byte {
	return append(Encode(header{m.Code, m.Flags | Version, uint32(len(m.Payload))}), m.Payload...)
}

// Send writes the message. Its descriptors stay open.
func (m *Message) Send(socket *net.UnixConn) error {
	var rights []byte
	if len(m.Files) > 0 {
		rights = unix.UnixRights(m.Files...)
	}
	data := m.Bytes()
	n, _, err := socket.WriteMsgUnix(data, rights, nil)
	if err == nil && n < len(data) {
		_, err = socket.Write(data[n:])
	}
	return err
}

// Receive reads a message, whose descriptors the caller must take or Close.
// It returns io.EOF if the peer hung up between messages.
func Receive(socket *net.UnixConn) (*Message, error) {
	m := new(Message)
	if err := m.receive(socket); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *Message) receive(socket *net.UnixConn) error {
	raw := make([]byte, headerSize)
	if err := m.fill(socket, raw); err != nil {
		return err
	}
	h, _, err := Decode[header](raw)
	switch {
	case err != nil:
		return err
	case h.Flags&versionMask != Version:
		return errors.New("the peer does not speak vhost-user version 1; is this the right socket for it?")
	case h.Size > MaxPayload:
		return fmt.Errorf("a message has %d bytes, and the limit is %d", h.Size, MaxPayload)
	}
	m.Code, m.Flags, m.Payload = h.Code, h.Flags, make([]byte, h.Size)
	return m.fill(socket, m.Payload)
}

// fill reads exactly len(data) bytes, and the descriptors that come with them.
func (m *Message) fill(socket *net.UnixConn, data []byte) error {
	control := make([]byte, unix.CmsgSpace(4*MaxFiles))
	for len(data) > 0 {
		n, controlSize, flags, _, err := socket.ReadMsgUnix(data, control)
		if errors.Is(err, io.EOF) {
			return io.EOF
		} else if err != nil {
			return err
		}
		m.Files = append(m.Files, parseRights(control[:controlSize])...)
		if flags&unix.MSG_CTRUNC != 0 || len(m.Files) > MaxFiles {
			return fmt.Errorf("a message has more than %d descriptors, or this process may open no more files", MaxFiles)
		}
		data = data[n:]
	}
	return nil
}

func parseRights(control []byte) (files []int) {
	messages, _ := unix.ParseSocketControlMessage(control) // the kernel wrote them
	for i := range messages {
		if rights, err := unix.ParseUnixRights(&messages[i]); err == nil {
			files = append(files, rights...)
		}
	}
	return files
}

// TakeFile hands over the message's one descriptor.
func (m *Message) TakeFile() (int, error) {
	if len(m.Files) != 1 {
		return -1, fmt.Errorf("the message came with %d descriptors and needs one", len(m.Files))
	}
	fd := m.Files[0]
	m.Files = nil
	return fd, nil
}

// Close closes the descriptors that nobody took.
func (m *Message) Close() {
	for _, fd := range m.Files {
		_ = unix.Close(fd)
	}
	m.Files = nil
}

package xenstore

import (
	"encoding/binary"
	"fmt"
	"io"
	"strings"
)

// Kind is a message's type, as in Xen's io/xs_wire.h.
type Kind uint32

// The messages that the client uses.
const (
	KindList     Kind = 1
	KindRead     Kind = 2
	KindWatch    Kind = 4
	KindUnwatch  Kind = 5
	KindBegin    Kind = 6
	KindEnd      Kind = 7
	KindWrite    Kind = 11
	KindRemove   Kind = 13
	KindEvent    Kind = 15
	KindError    Kind = 16
	KindListPart Kind = 22
)

const maxPayload = 4096

// Header precedes each payload.
type Header struct {
	Kind        Kind
	ID          uint32
	Transaction uint32
}

// Message is a request, an answer or a watch's event.
type Message struct {
	Header
	Payload string
}

// Receive reads one message.
func Receive(r io.Reader) (Message, error) {
	var head struct {
		Header
		Length uint32
	}
	if err := binary.Read(r, binary.NativeEndian, &head); err != nil {
		return Message{}, err
	}
	if head.Length > maxPayload {
		return Message{}, fmt.Errorf("a message of %d bytes, where %d is the limit", head.Length, maxPayload)
	}
	payload := make([]byte, head.Length)
	_, err := io.ReadFull(r, payload)
	return Message{head.Header, string(payload)}, err
}

// Send writes m in one piece.
func (m Message) Send(w io.Writer) error {
	var packet []byte
	for _, word := range []uint32{uint32(m.Kind), m.ID, m.Transaction, uint32(len(m.Payload))} {
		packet = binary.NativeEndian.AppendUint32(packet, word)
	}
	_, err := w.Write(append(packet, m.Payload...))
	return err
}

// Fields splits a payload of strings that each end in a zero byte.
func (m Message) Fields() []string {
	return strings.FieldsFunc(m.Payload, func(r rune) bool { return r == 0 })
}

// Refusal is the name of an errno with which the store answered.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// The refusals that callers tell apart.
const (
	ErrMissing  Refusal = "ENOENT"
	errConflict Refusal = "EAGAIN"
	errTooBig   Refusal = "E2BIG"
)

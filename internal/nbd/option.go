package nbd

import (
	"encoding/binary"
	"io"
)

// Refusal is an error reply to an option.
type Refusal struct {
	Kind    ReplyType
	Message string
}

func (r *Refusal) Error() string { return r.Message }

// Refuse returns an error reply.
func Refuse(kind ReplyType, message string) *Refusal { return &Refusal{Kind: kind, Message: message} }

// WriteMessage sends an option or a reply to one in a single write.
func WriteMessage[H OptionHeader | OptionReplyHeader](w io.Writer, header H, data []byte) error {
	b, err := binary.Append(nil, Order, header)
	if err == nil {
		_, err = w.Write(append(b, data...))
	}
	return err
}

// AppendSizeAndFlags appends the part of info that every client is told.
func AppendSizeAndFlags(b []byte, info Info) []byte {
	return Order.AppendUint16(Order.AppendUint64(b, uint64(info.Size)), uint16(info.Flags))
}

// EncodeName returns an export's name behind its length.
func EncodeName(name string) []byte {
	return append(Order.AppendUint32(nil, uint32(len(name))), name...)
}

// ParseName reads the data of OptInfo or OptGo: a name, then a list of wishes.
func ParseName(data []byte) (name string, ok bool) {
	if len(data) < 6 || int64(Order.Uint32(data)) > int64(len(data)-6) {
		return "", false
	}
	end := 4 + int(Order.Uint32(data))
	wishes := int(Order.Uint16(data[end:]))
	return string(data[4:end]), len(data) == end+2+2*wishes
}

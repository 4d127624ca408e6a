package config

import (
	"bytes"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")

// decodeText turns a file as an editor saved it into UTF-8 with Unix line ends.
// Bytes of an unknown code page become U+FFFD, which does no harm in a comment
// and is refused in a value.
func decodeText(raw []byte) string {
	if wide := wideEncoding(raw); wide != nil {
		if decoded, err := wide.NewDecoder().Bytes(raw); err == nil {
			raw = decoded
		}
	}
	text := strings.ToValidUTF8(string(raw), string(utf8.RuneError))
	text = strings.TrimRight(text, "\x1a") // DOS's end-of-file mark
	return lineEnds.Replace(text)
}

// wideEncoding recognises UTF-32 and UTF-16 by their byte-order marks, or by
// the zero bytes of a first character that is ASCII.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	switch {
	case len(raw) < 2:
		return nil
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

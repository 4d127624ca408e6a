package area

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/ncw/directio"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/claim"
	"flubber/internal/storage/topology"
)

// answerTimeout is how long an NBD server may take over a request.
const answerTimeout = 10 * time.Second

// medium is where an area is stored. It caches nothing.
type medium interface {
	read(blocks []byte, at blk.Bytes) error
	write(blocks []byte, at blk.Bytes) error
	close()
}

func openMedium(ctx context.Context, path string) (medium, blk.Bytes, error) {
	if nbd.IsURI(path) {
		return openExport(ctx, path)
	}
	return openFile(ctx, path)
}

// file is a regular file or a block device.
type file struct {
	file  *os.File
	claim *claim.Claim
}

func openFile(ctx context.Context, path string) (medium, blk.Bytes, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, 0, fmt.Errorf("it does not exist: correct the path, or make it with: truncate -s 1M %s", path)
	case err != nil:
		return nil, 0, err
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		return nil, 0, errors.New("it is neither a regular file nor a block device: give one of those, or an NBD URI")
	}
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return nil, 0, err
	}
	place, err := topology.Find(path)
	if err != nil {
		return nil, 0, err
	}
	f := &file{}
	if f.file, err = directio.OpenFile(path, os.O_RDWR, 0); errors.Is(err, syscall.EINVAL) {
		f.file, err = os.OpenFile(path, os.O_RDWR, 0) // such as tmpfs, which no other host can reach
	}
	if err != nil {
		return nil, 0, err
	}
	size, err := f.file.Seek(0, io.SeekEnd)
	if err == nil {
		// A reader's claim lets in the other hosts, and no one who would keep data here.
		f.claim, err = claim.Take(ctx, claim.Request{Path: path, Object: place.Object(), FD: int(f.file.Fd())})
	}
	if err != nil {
		return nil, 0, errors.Join(err, f.file.Close())
	}
	return f, blk.Bytes(size), nil
}

func (f *file) read(blocks []byte, at blk.Bytes) error {
	_, err := f.file.ReadAt(blocks, int64(at))
	if errors.Is(err, io.EOF) {
		return errors.New("it has shrunk")
	}
	return err
}

func (f *file) write(blocks []byte, at blk.Bytes) error {
	_, err := f.file.WriteAt(blocks, int64(at))
	return err
}

func (f *file) close() {
	_ = f.file.Close() // nothing in it needs to last
	f.claim.Release()
}

// export is one connection to an NBD server. Unlike a volume's it is never
// renewed, since the server might by then have another image under that name.
type export struct {
	conn    *nbd.Conn
	replies *nbd.Replies
	spare   func() bool

	request nbd.Header
	data    []byte
}

func openExport(ctx context.Context, path string) (medium, blk.Bytes, error) {
	uri, err := nbd.ParseURI(path)
	if err != nil {
		return nil, 0, err
	}
	var id nbd.ClientID
	_, _ = rand.Read(id[:]) // it never fails
	conn, err := nbd.Connect(ctx, uri, id)
	if err != nil {
		return nil, 0, err
	}
	if info := conn.Info; info.Flags.Has(nbd.FlagReadOnly) || info.Block > blockSize || info.Payload < leastSize {
		conn.Disconnect()
		return nil, 0, errors.New("the export must take writes of 4 KiB and reads of 1 MiB: change the server's options")
	}
	e := &export{conn: conn, spare: context.AfterFunc(ctx, func() { _ = conn.Raw.Close() })}
	e.replies = conn.NewReplies(bufio.NewReader(conn.Wire), func(cookie uint64) (*nbd.Header, []byte) {
		if cookie != e.request.Cookie {
			return nil, nil
		}
		return &e.request, e.data
	})
	return e, conn.Info.Size, nil
}

func (e *export) read(blocks []byte, at blk.Bytes) error { return e.do(nbd.CmdRead, blocks, at) }

func (e *export) write(blocks []byte, at blk.Bytes) error { return e.do(nbd.CmdWrite, blocks, at) }

func (e *export) do(command nbd.Command, blocks []byte, at blk.Bytes) error {
	e.request = nbd.Header{Command: command, Cookie: e.request.Cookie + 1, Offset: uint64(at), Length: uint32(len(blocks))}
	e.data = blocks
	message := e.conn.AppendRequest(nil, &e.request)
	if command == nbd.CmdWrite {
		message = append(message, blocks...)
	}
	_ = e.conn.Raw.SetDeadline(time.Now().Add(answerTimeout)) // if it is closed, Write says so
	_, err := e.conn.Wire.Write(message)
	var answer nbd.Answer
	if err == nil {
		answer, err = e.replies.Next()
	}
	if err != nil {
		return fmt.Errorf("lost the NBD server: %w", err)
	}
	return answer.Errno.Err()
}

func (e *export) close() {
	e.spare()
	e.conn.Disconnect()
}

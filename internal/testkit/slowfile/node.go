package slowfile

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"flubber/blk"
)

type root struct {
	fs.Inode
	disk *Disk
}

func (r *root) OnAdd(ctx context.Context) {
	r.AddChild(fileName, r.NewPersistentInode(ctx, &node{disk: r.disk}, fs.StableAttr{Mode: syscall.S_IFREG}), false)
}

// node is the file. It has no fallocate, like many a network file system.
type node struct {
	fs.Inode
	disk *Disk
}

var _ interface {
	fs.NodeOpener
	fs.NodeGetattrer
	fs.NodeSetattrer
	fs.NodeReader
	fs.NodeWriter
	fs.NodeFsyncer
	fs.NodeSetlker
} = (*node)(nil)

func (n *node) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES | fuse.FOPEN_NOFLUSH, 0
}

func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.disk.mu.Lock()
	defer n.disk.mu.Unlock()
	out.Mode, out.Nlink, out.Size = 0o600, 1, uint64(n.disk.store.size)
	return 0
}

func (n *node) Setattr(ctx context.Context, f fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	if size, set := in.GetSize(); set {
		n.disk.mu.Lock()
		n.disk.store.size = blk.Bytes(size)
		n.disk.mu.Unlock()
	}
	return n.Getattr(ctx, f, out)
}

func (n *node) Read(_ context.Context, _ fs.FileHandle, into []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	count, err := n.disk.do(blk.Read, blk.Bytes(offset), into)
	return fuse.ReadResultData(into[:count]), fs.ToErrno(err)
}

func (n *node) Write(_ context.Context, _ fs.FileHandle, data []byte, offset int64) (uint32, syscall.Errno) {
	count, err := n.disk.do(blk.Write, blk.Bytes(offset), data)
	return uint32(count), fs.ToErrno(err)
}

func (n *node) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	_, err := n.disk.do(blk.Flush, 0, nil)
	return fs.ToErrno(err)
}

// Setlk is called only with Options.NoLocks. Otherwise the kernel keeps the locks.
func (n *node) Setlk(context.Context, fs.FileHandle, uint64, *fuse.FileLock, uint32) syscall.Errno {
	return syscall.ENOLCK
}

// Package wire holds what both ends of a vhost-user-blk connection agree on:
// the messages of QEMU's "Vhost-user Protocol", and the split virtqueue and
// block device of "Virtual I/O Device (VIRTIO) Version 1.2".
//
// Messages are in the host's byte order and rings are little-endian. Flubber
// runs only where the two are the same.
package wire

// Code says what a message asks for.
type Code uint32

// Messages from the front end.
const (
	GetFeatures         Code = 1
	SetFeatures         Code = 2
	SetOwner            Code = 3
	ResetOwner          Code = 4
	SetMemTable         Code = 5
	SetLogBase          Code = 6
	SetLogFD            Code = 7
	SetVringNum         Code = 8
	SetVringAddr        Code = 9
	SetVringBase        Code = 10
	GetVringBase        Code = 11
	SetVringKick        Code = 12
	SetVringCall        Code = 13
	SetVringErr         Code = 14
	GetProtocolFeatures Code = 15
	SetProtocolFeatures Code = 16
	GetQueueNum         Code = 17
	SetVringEnable      Code = 18
	SetBackendReqFD     Code = 21
	GetConfig           Code = 24
	SetConfig           Code = 25
	GetInflightFD       Code = 31
	SetInflightFD       Code = 32
	GetMaxMemSlots      Code = 36
	AddMemReg           Code = 37
	RemMemReg           Code = 38
)

// ConfigChanged is sent by the back end, on the channel of SetBackendReqFD.
const ConfigChanged Code = 2

// Flags qualify a message.
type Flags uint32

// The flags. Every message carries Version.
const (
	Version   Flags = 1
	Reply     Flags = 1 << 2
	NeedReply Flags = 1 << 3

	versionMask Flags = 3
)

// Features are what a device and its driver agree on.
type Features uint64

// The features of a block device, its rings and its transport.
const (
	FeatureSegMax      Features = 1 << 2
	FeatureReadOnly    Features = 1 << 5
	FeatureBlockSize   Features = 1 << 6
	FeatureFlush       Features = 1 << 9
	FeatureTopology    Features = 1 << 10
	FeatureMultiQueue  Features = 1 << 12
	FeatureDiscard     Features = 1 << 13
	FeatureWriteZeroes Features = 1 << 14
	FeatureLogAll      Features = 1 << 26
	FeatureIndirect    Features = 1 << 28
	FeatureEventIndex  Features = 1 << 29
	FeatureProtocol    Features = 1 << 30
	FeatureVersion1    Features = 1 << 32
	FeaturePackedRing  Features = 1 << 34
)

// Has reports whether f has any of g.
func (f Features) Has(g Features) bool { return f&g != 0 }

// Protocol is the set of extensions that a front end and a back end agree on.
type Protocol uint64

// The extensions.
const (
	ProtocolMultiQueue Protocol = 1 << 0
	ProtocolLogShared  Protocol = 1 << 1
	ProtocolReplyAck   Protocol = 1 << 3
	ProtocolBackendReq Protocol = 1 << 5
	ProtocolConfig     Protocol = 1 << 9
	ProtocolInflight   Protocol = 1 << 12
	ProtocolMemSlots   Protocol = 1 << 15
)

// Has reports whether p has any of q.
func (p Protocol) Has(q Protocol) bool { return p&q != 0 }

// GuestAddress is a physical address in the guest. Descriptors hold these.
type GuestAddress uint64

// UserAddress is a virtual address in the front end's process. Rings are located by these.
type UserAddress uint64

// VringState gives one number for one ring.
type VringState struct {
	Index, Value uint32
}

// VringAddr locates the three parts of a ring.
type VringAddr struct {
	Index                        uint32
	Flags                        VringFlags
	Descriptors, Used, Available UserAddress
	Log                          GuestAddress // where the dirty log counts the used half
}

// VringFlags qualify a VringAddr.
type VringFlags uint32

// LogUsed asks that writes to the used half be marked in the dirty log.
const LogUsed VringFlags = 1

// Log locates the dirty log in its file. It has a bit for each LogPage of guest memory.
type Log struct {
	Size, Offset uint64
}

// LogPage is the size of a page in the dirty log, whatever the host's.
const LogPage = 4096

// VringFile says which ring a kick, call or error descriptor belongs to.
type VringFile uint64

// Index is the ring's number.
func (v VringFile) Index() uint32 { return uint32(v & 0xff) }

// NoFile is set in a VringFile that comes without a descriptor.
const NoFile VringFile = 1 << 8

// Region is one piece of guest memory, found at Offset in its file.
type Region struct {
	Guest  GuestAddress
	Size   uint64
	User   UserAddress
	Offset uint64
}

// SingleRegion is the payload of AddMemReg and RemMemReg.
type SingleRegion struct {
	_ uint64
	Region
}

// MemTable opens the payload of SetMemTable. Count Regions follow.
type MemTable struct {
	Count uint32
	_     uint32
}

// ConfigRange opens the payload of GetConfig and SetConfig. Size bytes follow.
type ConfigRange struct {
	Offset, Size, Flags uint32
}

// Inflight describes the memory in which a back end notes the requests it holds.
type Inflight struct {
	Size, Offset      uint64
	Queues, QueueSize uint16
	_                 uint32 // QEMU sends the padding of its C struct
}

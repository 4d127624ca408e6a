package vhost

import (
	"math/bits"
	"sync/atomic"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
	"flubber/internal/storage/health"
)

// volume is the disk that a guest sees. Any goroutine may use it, but for nextDrain.
type volume struct {
	port          blk.Port
	socket        string
	readOnly      bool
	serial        [maxSerial]byte
	sectorSize    blk.Bytes
	physicalBlock blk.Bytes
	sectors       atomic.Uint64
	ownership     Ownership
	health        *health.Report

	nextDrain [maxQueues]blk.Time // when each queue may next be drained; the disk's thread owns it
}

func newVolume(c Config) *volume {
	v := &volume{port: c.Port, socket: c.Socket, readOnly: c.ReadOnly, ownership: c.Ownership, health: c.Health, sectorSize: max(c.SectorSize, blk.Sector)}
	v.physicalBlock = max(c.PhysicalBlock, v.sectorSize)
	copy(v.serial[:], c.Serial)
	v.setSize(c.Size)
	return v
}

func (v *volume) setSize(size blk.Bytes) { v.sectors.Store(uint64(size / blk.Sector)) }

// holds reports whether count sectors from first on lie within the volume.
func (v *volume) holds(first, count uint64) bool {
	sectors := v.sectors.Load()
	return first <= sectors && count <= sectors-first
}

const offeredProtocol = wire.ProtocolMultiQueue | wire.ProtocolLogShared | wire.ProtocolReplyAck | wire.ProtocolBackendReq |
	wire.ProtocolConfig | wire.ProtocolInflight | wire.ProtocolMemSlots

// features is what the device offers. CONFIG_WCE is left out because QEMU does
// not repeat the guest's choice to a restarted back end, and SIZE_MAX because
// a segment may have any size.
func (v *volume) features() wire.Features {
	const always = wire.FeatureSegMax | wire.FeatureBlockSize | wire.FeatureFlush | wire.FeatureTopology |
		wire.FeatureMultiQueue | wire.FeatureLogAll | wire.FeatureIndirect | wire.FeatureEventIndex | wire.FeatureProtocol | wire.FeatureVersion1
	if v.readOnly {
		return always | wire.FeatureReadOnly
	}
	return always | wire.FeatureDiscard | wire.FeatureWriteZeroes
}

func (v *volume) config() wire.BlockConfig {
	// The topology counts in the guest's sectors, and all else in 512 bytes.
	const maxRange = uint32(maxTransfer / blk.Sector)
	perBlock := uint16(v.physicalBlock / v.sectorSize)
	return wire.BlockConfig{
		Capacity:            v.sectors.Load(),
		SegMax:              offeredSegments,
		BlockSize:           uint32(v.sectorSize),
		PhysicalBlockExp:    uint8(bits.TrailingZeros16(perBlock)),
		MinIOSize:           perBlock,
		Writeback:           1,
		Queues:              maxQueues,
		MaxDiscard:          maxRange,
		MaxDiscardRanges:    1,
		DiscardAlignment:    uint32(v.physicalBlock / blk.Sector),
		MaxWriteZeroes:      maxRange,
		MaxZeroesRanges:     1,
		WriteZeroesMayUnmap: 1,
	}
}

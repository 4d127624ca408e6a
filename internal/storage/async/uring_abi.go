package async

// The parts of linux/io_uring.h that are used here.
const (
	opReadv  = 1
	opWritev = 2
	opFsync  = 3
	opRead   = 22
	opWrite  = 23

	fsyncDataOnly = 1 << 0

	setupSubmitAll    = 1 << 7
	setupTaskRunFlag  = 1 << 9
	setupSingleIssuer = 1 << 12
	setupDeferTaskRun = 1 << 13

	featureSingleMap     = 1 << 0
	featureNativeWorkers = 1 << 9

	mapRings   = 0
	mapEntries = 0x10000000

	enterGetEvents  = 1 << 0
	registerEventFD = 4

	sqTaskRun         = 1 << 2
	cqEventFDDisabled = 1 << 0
)

type uringParams struct {
	sqEntries, cqEntries, flags uint32
	_                           [2]uint32
	features                    uint32
	_                           [4]uint32
	sq                          struct {
		head, tail uint32
		_          [2]uint32
		flags      uint32
		_          uint32
		array      uint32
		_          [3]uint32
	}
	cq struct {
		head, tail  uint32
		_           [3]uint32
		cqes, flags uint32
		_           [3]uint32
	}
}

type submission struct {
	opcode  uint8
	_       [3]byte
	fd      int32
	offset  int64
	address uint64
	length  uint32
	rwFlags uint32
	tag     uint64
	_       [3]uint64
}

type completion struct {
	tag  uint64
	code int32
	_    uint32
}

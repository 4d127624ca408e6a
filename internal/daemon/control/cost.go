package control

import "flubber/blk"

// CostModel is blk.CostModel in JSON.
type CostModel struct {
	Read                      TransferCost `json:"read"`
	Write                     TransferCost `json:"write"`
	FlushSeconds              float64      `json:"flush_seconds"`
	DiscardSeconds            float64      `json:"discard_seconds"`
	WriteZeroesBytesPerSecond float64      `json:"write_zeroes_bytes_per_second"`
}

// TransferCost is blk.TransferCost in JSON.
type TransferCost struct {
	OverheadSeconds float64 `json:"overhead_seconds"`
	PositionSeconds float64 `json:"position_seconds"`
	BytesPerSecond  float64 `json:"rate_bytes_per_second"`
}

// NewCostModel puts a model into the API's units.
func NewCostModel(m blk.CostModel) CostModel {
	transfer := func(t blk.TransferCost) TransferCost {
		return TransferCost{t.Overhead.Seconds(), t.Position.Seconds(), float64(t.Rate)}
	}
	return CostModel{transfer(m.Read), transfer(m.Write), m.Flush.Seconds(), m.Discard.Seconds(), float64(m.WriteZeroes)}
}

// Model is the inverse of NewCostModel.
func (m CostModel) Model() blk.CostModel {
	transfer := func(t TransferCost) blk.TransferCost {
		return blk.TransferCost{
			Overhead: Duration(t.OverheadSeconds),
			Position: Duration(t.PositionSeconds),
			Rate:     blk.Bandwidth(t.BytesPerSecond),
		}
	}
	return blk.CostModel{
		Read:        transfer(m.Read),
		Write:       transfer(m.Write),
		Flush:       Duration(m.FlushSeconds),
		Discard:     Duration(m.DiscardSeconds),
		WriteZeroes: blk.Bandwidth(m.WriteZeroesBytesPerSecond),
	}
}

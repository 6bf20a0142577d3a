package main

import (
	"math"
	"strings"
)

// probe is the sequence number of the message that is sent first to find out when the consumer is
// ready. It is not counted.
const probe = math.MaxUint32

// Order is every message's body.
type Order struct {
	Seq      uint32 `json:"seq"`
	Customer uint32 `json:"customer"`
	Cents    uint64 `json:"cents"`
	Express  bool   `json:"express"`
	Note     string `json:"note"`
}

func newOrder(seq uint32, load Load) Order {
	note := strings.Repeat("n", noteBytes(load))
	return Order{Seq: seq, Cents: cents(seq), Express: seq%2 == 1, Note: note}
}

func (order *Order) isIntact(load Load) bool {
	return order.Cents == cents(order.Seq) && len(order.Note) == noteBytes(load)
}

// noteBytes makes a body about 1 KiB, unless the load is of small ones.
func noteBytes(load Load) int {
	if load.Small {
		return 0
	}
	return 950
}

func cents(seq uint32) uint64 {
	return uint64(seq)*7 + 100
}

package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// handler is called with each message. It checks them, and keeps the clocks.
type handler struct {
	load Load
	// A bit for each message.
	handled                 []atomic.Uint64
	count, damaged, repeats atomic.Uint32
	// In a latency run, when each message arrived, in microseconds from the epoch.
	arrivals   []atomic.Uint32
	epoch      time.Time
	start, end moment

	starting, probing, stopping sync.Once
	// Closed once the probe has arrived.
	probed chan struct{}
	// Closed once the consumer should stop. It must then settle what it has handled.
	finished chan struct{}
}

func newHandler(job Job) *handler {
	h := &handler{
		load:     job.Load,
		handled:  make([]atomic.Uint64, (job.Load.Messages+63)/64),
		epoch:    time.Now(),
		probed:   make(chan struct{}),
		finished: make(chan struct{}),
	}
	if job.Task.Name == "latency" {
		h.arrivals = make([]atomic.Uint32, job.Load.Messages)
	}
	return h
}

func (h *handler) handle(order *Order) {
	if order.Seq == probe {
		h.probing.Do(func() { close(h.probed) })
		return
	}
	h.starting.Do(func() { h.start = now() })
	if order.Seq >= h.load.Messages || !order.isWhole(h.load) {
		h.refuse()
		return
	}
	if h.arrivals != nil {
		h.arrivals[order.Seq].Store(uint32(time.Since(h.epoch).Microseconds()))
	}
	bit := uint64(1) << (order.Seq % 64)
	isNew := h.handled[order.Seq/64].Or(bit)&bit == 0
	if !isNew {
		h.repeats.Add(1)
	} else if h.count.Add(1) == h.load.Messages {
		h.stop()
	}
}

// refuse ends the run over a damaged message.
func (h *handler) refuse() {
	h.damaged.Add(1)
	h.stop()
}

func (h *handler) stop() {
	h.stopping.Do(func() {
		h.end = now()
		close(h.finished)
	})
}

// score is from the first call to the last, if all messages came once and whole.
func (h *handler) score() (Score, error) {
	if damaged := h.damaged.Load(); damaged > 0 {
		return Score{}, fmt.Errorf("%d messages were damaged", damaged)
	}
	if count := h.count.Load(); count != h.load.Messages {
		return Score{}, fmt.Errorf("only %d of %d messages were handled", count, h.load.Messages)
	}
	if repeats := h.repeats.Load(); repeats > 0 {
		return Score{}, fmt.Errorf("%d messages were handled twice", repeats)
	}
	return scoreBetween(h.start, h.end, h.load.Messages)
}

// latency is how long after it was due the message reached the handler.
func (h *handler) latency(seq uint32, due time.Time) time.Duration {
	arrival := h.epoch.Add(time.Duration(h.arrivals[seq].Load()) * time.Microsecond)
	return max(arrival.Sub(due), 0)
}

package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// handler is called with each message. It checks the messages, and reads the clocks at the first
// and the last.
type handler struct {
	load Load
	// A bit for each message.
	handled                 []atomic.Uint64
	count, damaged, repeats atomic.Uint32
	// In a latency run, when each message arrived, in microseconds from the epoch.
	arrivals   []atomic.Uint32
	epoch      time.Time
	start, end clockReading

	starting, probing, stopping sync.Once
	// Closed once the probe has arrived.
	probeReceived chan struct{}
	// Closed once the consumer should stop. The consumer must then settle the messages that it has
	// handled.
	finished chan struct{}
}

func newHandler(job Job) *handler {
	h := &handler{
		load:          job.Load,
		handled:       make([]atomic.Uint64, (job.Load.Messages+63)/64),
		epoch:         time.Now(),
		probeReceived: make(chan struct{}),
		finished:      make(chan struct{}),
	}
	if job.Task.Name == "latency" {
		h.arrivals = make([]atomic.Uint32, job.Load.Messages)
	}
	return h
}

func (h *handler) handle(order *Order) {
	if order.Seq == probe {
		h.probing.Do(func() { close(h.probeReceived) })
		return
	}
	h.starting.Do(func() { h.start = now() })
	if order.Seq >= h.load.Messages || !order.isIntact(h.load) {
		h.reportDamaged()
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

// reportDamaged counts a damaged message, and ends the run.
func (h *handler) reportDamaged() {
	h.damaged.Add(1)
	h.stop()
}

func (h *handler) stop() {
	h.stopping.Do(func() {
		h.end = now()
		close(h.finished)
	})
}

// measurement covers the first message to the last. It fails unless every message was handled
// exactly once and intact.
func (h *handler) measurement() (Measurement, error) {
	if damaged := h.damaged.Load(); damaged > 0 {
		return Measurement{}, fmt.Errorf("%d messages were damaged", damaged)
	}
	if count := h.count.Load(); count != h.load.Messages {
		return Measurement{}, fmt.Errorf("only %d of %d messages were handled", count, h.load.Messages)
	}
	if repeats := h.repeats.Load(); repeats > 0 {
		return Measurement{}, fmt.Errorf("%d messages were handled twice", repeats)
	}
	return measureBetween(h.start, h.end, h.load.Messages)
}

// latency is how long after it was due the message reached the handler.
func (h *handler) latency(seq uint32, due time.Time) time.Duration {
	arrival := h.epoch.Add(time.Duration(h.arrivals[seq].Load()) * time.Microsecond)
	return max(arrival.Sub(due), 0)
}

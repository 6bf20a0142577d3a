package main

import (
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
)

// At a fixed rate, messages are sent in bursts that are this far apart.
const tick = time.Millisecond

func runJob(job Job) (Measurement, error) {
	switch job.Task.Name {
	case "send":
		return send(job)
	case "drain":
		return drain(job)
	case "latency":
		return latency(job)
	default:
		return Measurement{}, fmt.Errorf("it is not set up for the task %q", job.Task.Name)
	}
}

// runConcurrently runs each piece of work in a goroutine, until all have ended or one has failed.
func runConcurrently(work ...func() error) error {
	results := make(chan error, len(work))
	for _, piece := range work {
		go func() { results <- piece() }()
	}
	for range work {
		if err := <-results; err != nil {
			return err
		}
	}
	return nil
}

func send(job Job) (Measurement, error) {
	sender, err := newSender(job)
	if err != nil {
		return Measurement{}, err
	}
	// The first send may have to find the queue.
	if err := sender.send(newOrder(0, job.Load)); err != nil {
		return Measurement{}, err
	}
	var last atomic.Uint32
	task := func() error {
		for seq := last.Add(1); seq < job.Load.Messages; seq = last.Add(1) {
			if err := sender.send(newOrder(seq, job.Load)); err != nil {
				return err
			}
		}
		return nil
	}
	start := now()
	if err := runConcurrently(slices.Repeat([]func() error{task}, job.Task.Tasks)...); err != nil {
		return Measurement{}, err
	}
	return measureBetween(start, now(), job.Load.Messages-1)
}

func drain(job Job) (Measurement, error) {
	handler := newHandler(job)
	if err := consume(job, handler); err != nil {
		return Measurement{}, err
	}
	return handler.measurement()
}

func latency(job Job) (Measurement, error) {
	// The sending schedule gets a thread in addition to the runtime's own, as it does in the Rust
	// subjects.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1)
	handler := newHandler(job)
	var plan schedule
	sending := func() (err error) {
		plan, err = sendAtRate(job, handler)
		return err
	}
	if err := runConcurrently(sending, func() error { return consume(job, handler) }); err != nil {
		return Measurement{}, err
	}
	measurement, err := handler.measurement()
	if err != nil {
		return Measurement{}, err
	}
	// The first quarter of the messages is a warm-up.
	var all []time.Duration
	for seq := job.Load.Messages / 4; seq < job.Load.Messages; seq++ {
		all = append(all, handler.latency(seq, plan.due(seq)))
	}
	slices.Sort(all)
	percentile := func(percent int) float64 { return all[len(all)*percent/100].Seconds() * 1e3 }
	measurement.P50Ms, measurement.P99Ms = percentile(50), percentile(99)
	return measurement, nil
}

type schedule struct {
	start time.Time
	rate  int
}

func (s schedule) due(seq uint32) time.Time {
	return s.start.Add((time.Duration(seq) * time.Second / time.Duration(s.rate)).Truncate(tick))
}

// sendAtRate starts each send when it is due, however late the earlier ones are.
func sendAtRate(job Job, handler *handler) (schedule, error) {
	sender, err := newSender(job)
	if err != nil {
		return schedule{}, err
	}
	if err := sender.send(newOrder(probe, job.Load)); err != nil {
		return schedule{}, err
	}
	<-handler.probeReceived

	plan := schedule{time.Now().Add(10 * tick), job.Task.Rate}
	results := make(chan error, job.Load.Messages)
	for seq := range job.Load.Messages {
		sleepUntil(plan.due(seq))
		go func() { results <- sender.send(newOrder(seq, job.Load)) }()
	}
	for range job.Load.Messages {
		if err := <-results; err != nil {
			return schedule{}, err
		}
	}
	return plan, nil
}

// sleepUntil blocks its thread, since Go's timer would be up to a millisecond late.
func sleepUntil(due time.Time) {
	for left := time.Until(due); left > 0; left = time.Until(due) {
		span := syscall.NsecToTimespec(left.Nanoseconds())
		// A signal may cut it short, and then the loop sleeps again.
		_ = syscall.Nanosleep(&span, nil)
	}
}

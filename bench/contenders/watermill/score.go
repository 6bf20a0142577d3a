package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// Score is what one run measured.
type Score struct {
	PerSecond float64 `json:"per_second"`
	CPUUs     float64 `json:"cpu_us"`
	PeakMiB   float64 `json:"peak_mib"`
	P50Ms     float64 `json:"p50_ms"`
	P99Ms     float64 `json:"p99_ms"`
}

// moment is a reading of the wall clock, and of the whole process's user and system time.
type moment struct {
	wall time.Time
	cpu  time.Duration
}

func now() moment {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err) // The arguments are valid.
	}
	return moment{time.Now(), time.Duration(usage.Utime.Nano() + usage.Stime.Nano())}
}

func scoreBetween(start, end moment, messages uint32) (Score, error) {
	peak, err := peakKiB()
	if err != nil {
		return Score{}, fmt.Errorf("cannot read the peak memory: %w", err)
	}
	return Score{
		PerSecond: float64(messages) / end.wall.Sub(start.wall).Seconds(),
		CPUUs:     float64((end.cpu - start.cpu).Microseconds()) / float64(messages),
		PeakMiB:   peak / 1024,
	}, nil
}

// peakKiB does not use getrusage, whose peak starts from that of the parent process.
func peakKiB() (peak float64, err error) {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &peak)
	return peak, err
}

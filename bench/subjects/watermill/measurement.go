package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// Measurement is what one run measured.
type Measurement struct {
	PerSecond float64 `json:"per_second"`
	CPUUs     float64 `json:"cpu_us"`
	PeakMiB   float64 `json:"peak_mib"`
	P50Ms     float64 `json:"p50_ms"`
	P99Ms     float64 `json:"p99_ms"`
}

// clockReading is a reading of the wall clock, and of the whole process's user and system time.
type clockReading struct {
	wall time.Time
	cpu  time.Duration
}

func now() clockReading {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err) // The arguments are valid.
	}
	return clockReading{time.Now(), time.Duration(usage.Utime.Nano() + usage.Stime.Nano())}
}

func measureBetween(start, end clockReading, messages uint32) (Measurement, error) {
	peak, err := peakKiB()
	if err != nil {
		return Measurement{}, fmt.Errorf("cannot read the peak memory: %w", err)
	}
	return Measurement{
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

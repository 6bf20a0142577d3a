package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
)

// Job is one run.
type Job struct {
	Broker string `json:"broker"`
	Host   string `json:"host"`
	Queue  string `json:"queue"`
	Task   Task   `json:"task"`
	Load   Load   `json:"load"`
}

// Task is "send" from Tasks goroutines, "drain", or "latency" at Rate messages per second.
type Task struct {
	Name  string `json:"name"`
	Tasks int    `json:"tasks"`
	Rate  int    `json:"rate"`
}

// Load describes the messages of a run, and the work that handling each one takes.
type Load struct {
	Messages uint32 `json:"messages"`
	Small    bool   `json:"small"`
	Keys     uint32 `json:"keys"`
	Skewed   bool   `json:"skewed"`
	WaitMs   uint64 `json:"wait_ms"`
}

func jobFromArgs() (Job, error) {
	var job Job
	if len(os.Args) < 2 {
		return job, errors.New("expected a job; run scripts/bench instead")
	}
	if err := json.Unmarshal([]byte(os.Args[1]), &job); err != nil {
		return job, fmt.Errorf("cannot read the job: %w", err)
	}
	if job.Broker != "rabbitmq" {
		return job, errors.New("it is set up only for RabbitMQ")
	}
	if job.Load.Keys > 0 || job.Load.Skewed || job.Load.WaitMs > 0 {
		return job, errors.New("it is not set up for keys, or for a handler that waits or fails")
	}
	return job, nil
}

func (job Job) amqpURL() string {
	return "amqp://guest:guest@" + job.Host + "/%2f"
}

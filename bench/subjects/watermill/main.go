// Command with-watermill is Watermill on RabbitMQ, with a handler for each message and its
// documented best settings.
//
// Like every subject, it takes a job as JSON in its only argument and prints a measurement as JSON.
// All code that is specific to Watermill is in watermill.go. Each other file mirrors the file of
// the same name in the harness crate, and must change with it.
package main

import (
	"encoding/json"
	"fmt"
	"os"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	job, err := jobFromArgs()
	if err != nil {
		return err
	}
	measurement, err := runJob(job)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(measurement)
}

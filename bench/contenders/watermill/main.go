// Command with-watermill is Watermill on RabbitMQ, with a handler for each message and its
// documented best settings.
//
// Like every contender, it takes a job as JSON in its one argument and prints a score as JSON.
// watermill.go has all that is Watermill's. Each other file does what its namesake in the contest
// crate does, and must change with it.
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
	score, err := play(job)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(score)
}

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
)

const (
	// A subscription handles one message at a time, so concurrency comes from having several.
	subscriptions = 4
	// The prefetch of each subscription. Together they have the bare client's prefetch.
	prefetch = 500
	// A send holds a channel until it is confirmed, so each of the 256 sending tasks needs one.
	// With no pool, each send would open and close its own.
	channels = 256
	// Closing nacks a message whose ack is still on its way. This wait is not timed.
	closeDelay = 500 * time.Millisecond
)

// config sends persistent messages, and acks each after its handler.
func config(job Job) amqp.Config {
	config := amqp.NewDurableQueueConfig(job.amqpURL())
	// A subscriber declares its queue, and must describe it as it is.
	config.Queue.Arguments = map[string]any{"x-queue-type": "quorum"}
	config.Consume.Qos.PrefetchCount = prefetch
	config.Publish.ConfirmDelivery = true
	config.Publish.ChannelPoolSize = channels
	return config
}

// sender is shared by every sending goroutine.
type sender struct {
	publisher *amqp.Publisher
	queue     string
}

func newSender(job Job) (sender, error) {
	publisher, err := amqp.NewPublisher(config(job), watermill.NopLogger{})
	return sender{publisher, job.Queue}, err
}

// send waits for the broker to confirm the order.
func (s sender) send(order Order) error {
	body, err := json.Marshal(order)
	if err != nil {
		return err
	}
	return s.publisher.Publish(s.queue, message.NewMessage(watermill.NewUUID(), body))
}

// consume passes each message to the handler until the handler has finished, and then settles the
// messages.
func consume(job Job, handler *handler) error {
	subscriber, err := amqp.NewSubscriber(config(job), watermill.NopLogger{})
	if err != nil {
		return err
	}
	router, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	if err != nil {
		return err
	}
	handle := func(delivery *message.Message) error {
		var order Order
		if err := json.Unmarshal(delivery.Payload, &order); err != nil {
			handler.reportDamaged()
			return err
		}
		handler.handle(&order)
		return nil
	}
	for number := range subscriptions {
		router.AddConsumerHandler(fmt.Sprint("shop-", number), job.Queue, subscriber, handle)
	}
	stop := func() error {
		<-handler.finished
		time.Sleep(closeDelay)
		return router.Close()
	}
	return runConcurrently(func() error { return router.Run(context.Background()) }, stop)
}

package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/segmentio/kafka-go"
)

var kafkaGoRoles = map[string]func(){
	"create":  kafkaGoCreate,
	"produce": kafkaGoProduce,
	"consume": kafkaGoConsume,
}

func kafkaGoCreate() {
	ctx, client := context.Background(), kafka.Client{Addr: kafka.TCP(brokers...)}
	topics := []kafka.TopicConfig{{Topic: topic, NumPartitions: 4, ReplicationFactor: 3}}
	check(must(client.CreateTopics(ctx, &kafka.CreateTopicsRequest{Topics: topics})).Errors[topic])
	// Unlike its Reader, its Client fetches with a session of -1.
	check(must(client.Fetch(ctx, &kafka.FetchRequest{Topic: topic, MaxBytes: 1000})).Error)
}

func kafkaGoProduce() {
	writer := kafka.Writer{
		Addr:         kafka.TCP(brokers...),
		Topic:        topic,
		Balancer:     &kafka.Hash{},
		RequiredAcks: kafka.RequireAll,
		Compression:  kafka.Snappy,
		BatchTimeout: time.Millisecond,
		MaxAttempts:  60,
		ErrorLogger:  log.Default(),
	}
	eachLine(func(_ string, values []string) {
		var messages []kafka.Message
		for _, value := range values {
			headers := []kafka.Header{{Key: "copy", Value: []byte(value)}}
			messages = append(messages, kafka.Message{Key: keyOf(value), Value: []byte(value), Headers: headers})
		}
		// It does not retry every failure of a connection by itself.
		for writer.WriteMessages(context.Background(), messages...) != nil {
			time.Sleep(100 * time.Millisecond)
		}
	})
}

func kafkaGoConsume() {
	reader := kafka.NewReader(kafka.ReaderConfig{
		Brokers:           brokers,
		Topic:             topic,
		GroupID:           topic,
		SessionTimeout:    6 * time.Second,
		HeartbeatInterval: 500 * time.Millisecond,
		CommitInterval:    500 * time.Millisecond,
		MaxWait:           500 * time.Millisecond,
		ErrorLogger:       log.Default(),
	})
	for {
		message, err := reader.FetchMessage(context.Background())
		if err == nil {
			fmt.Printf("%s %s %s\n", message.Key, message.Value, message.Headers[0].Value)
			err = reader.CommitMessages(context.Background(), message)
		}
		if err != nil {
			log.Print(err)
		}
	}
}

package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/IBM/sarama"
)

var saramaRoles = map[string]func(){
	"create":   saramaCreate,
	"produce":  func() { saramaProduce("") },
	"transact": func() { saramaProduce(topic) },
	"consume":  saramaConsume,
}

// By default Sarama gives up within a second, which is less than an election may take.
func saramaConfig() *sarama.Config {
	sarama.Logger = log.Default()
	config := sarama.NewConfig()
	config.Metadata.Retry.Max = 100
	config.Producer.Retry.Max = 300
	return config
}

func saramaCreate() {
	admin := must(sarama.NewClusterAdmin(brokers, saramaConfig()))
	check(admin.CreateTopic(topic, &sarama.TopicDetail{NumPartitions: 4, ReplicationFactor: 3}, false))
}

func saramaProduce(transactionalID string) {
	config := saramaConfig()
	config.Net.MaxOpenRequests = 1
	config.Producer.Idempotent = true
	config.Producer.RequiredAcks = sarama.WaitForAll
	config.Producer.Compression = sarama.CompressionZSTD
	config.Producer.Return.Successes = true
	config.Producer.Transaction.ID = transactionalID
	producer := must(sarama.NewSyncProducer(brokers, config))
	eachLine(func(verb string, values []string) {
		var messages []*sarama.ProducerMessage
		for _, value := range values {
			messages = append(messages, &sarama.ProducerMessage{
				Topic:   topic,
				Key:     sarama.ByteEncoder(keyOf(value)),
				Value:   sarama.StringEncoder(value),
				Headers: []sarama.RecordHeader{{Key: []byte("copy"), Value: []byte(value)}},
			})
		}
		if transactionalID != "" {
			check(producer.BeginTxn())
		}
		if err := producer.SendMessages(messages); err != nil {
			check(err.(sarama.ProducerErrors)[0])
		}
		switch verb {
		case "commit":
			check(producer.CommitTxn())
		case "abort":
			check(producer.AbortTxn())
		}
	})
}

type printer struct{}

func (printer) Setup(sarama.ConsumerGroupSession) error   { return nil }
func (printer) Cleanup(sarama.ConsumerGroupSession) error { return nil }

func (printer) ConsumeClaim(session sarama.ConsumerGroupSession, claim sarama.ConsumerGroupClaim) error {
	for message := range claim.Messages() {
		fmt.Printf("%s %s %s\n", message.Key, message.Value, message.Headers[0].Value)
		session.MarkMessage(message, "")
	}
	return nil
}

func saramaConsume() {
	config := saramaConfig()
	config.Consumer.Offsets.Initial = sarama.OffsetOldest
	config.Consumer.IsolationLevel = sarama.ReadCommitted
	config.Consumer.Group.Session.Timeout = 6 * time.Second
	config.Consumer.Group.Heartbeat.Interval = 500 * time.Millisecond
	group := must(sarama.NewConsumerGroup(brokers, topic, config))
	for {
		// It returns at each rebalance.
		log.Print("consuming ended: ", group.Consume(context.Background(), []string{topic}, printer{}))
	}
}

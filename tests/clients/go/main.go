// Sarama and kafka-go in the roles that tools/soaking/clients/libraries.py describes.
package main

import (
	"bufio"
	"fmt"
	"log"
	"os"
	"strings"

	// Keeps the module, whose own tests the campaign runs, in go.mod.
	_ "github.com/twmb/franz-go/pkg/kgo"
)

var (
	brokers []string
	topic   string
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func eachLine(send func(verb string, values []string)) {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		words := strings.Fields(lines.Text())
		send(words[0], words[1:])
		fmt.Println("done")
	}
}

func keyOf(value string) []byte {
	return []byte(value[len(value)-1:])
}

func main() {
	library, role := os.Args[1], os.Args[3]
	brokers, topic = strings.Split(os.Args[2], ","), os.Args[4]
	map[string]map[string]func(){"sarama": saramaRoles, "kafka-go": kafkaGoRoles}[library][role]()
}

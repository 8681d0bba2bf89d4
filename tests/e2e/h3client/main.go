// A scriptable HTTP/3 client on quic-go, for the end-to-end tests; harness/h3.py drives it.
//
// It makes one connection, reads commands as JSON lines, and writes events as JSON lines.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"net"
	"os"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

type command struct {
	ID int
	Op string

	// For single frames.
	Fields [][2][]byte
	Data   []byte

	// For whole requests.
	Methods  []string
	Path     string
	Count    int
	Parallel int
	Size     int64
	Slow     bool
}

type event map[string]any

var output sync.Mutex

func emit(id int, kind string, details event) {
	details["id"], details["kind"] = id, kind
	output.Lock()
	defer output.Unlock()
	check(json.NewEncoder(os.Stdout).Encode(details))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	address := flag.String("address", "", "the server's address and port")
	name := flag.String("name", "", "the server's name")
	authority := flag.String("ca", "", "a PEM file of the authority to trust")
	bare := flag.Bool("frames", false, "take commands for single frames, not for whole requests")
	count := flag.Int("crowd", 0, "take no commands, and make so many connections that misbehave")
	sources := flag.String("from", "", "the crowd's addresses, with commas")
	kinds := flag.String("kinds", "", "the ways in which it misbehaves, with commas")
	flag.Parse()

	pem, err := os.ReadFile(*authority)
	check(err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	security := &tls.Config{ServerName: *name, RootCAs: roots, NextProtos: []string{"h3"}}
	if *count > 0 {
		server, err := net.ResolveUDPAddr("udp", *address)
		check(err)
		crowd{server, security}.run(*count, *sources, *kinds)
		return
	}
	connection, err := quic.DialAddrEarly(context.Background(), *address, security,
		&quic.Config{KeepAlivePeriod: 5 * time.Second, HandshakeIdleTimeout: 20 * time.Second})
	check(err)
	<-connection.HandshakeComplete()

	var obey func(command)
	if *bare {
		obey = newFramer(connection).obey
	} else {
		obey = newRequester(connection, *name).obey
	}
	for input := json.NewDecoder(os.Stdin); ; {
		var next command
		if err := input.Decode(&next); errors.Is(err, io.EOF) {
			break
		} else {
			check(err)
		}
		obey(next)
	}
	check(connection.CloseWithError(0x100, ""))
}

// Both ends of a protocol that is not HTTP, on quic-go, for the passthrough tests.
//
// The server answers each stream with its label and what it read. The client opens a connection
// for each name, all from one port, sends each line of its input on all, and prints the answers.
package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"os"

	"github.com/quic-go/quic-go"
)

var (
	address = flag.String("address", "", "the server's")
	label   = flag.String("label", "", "be the server, with this label")
	chain   = flag.String("chain", "", "the server's certificate")
	key     = flag.String("key", "", "its key")
	ca      = flag.String("ca", "", "whom the client trusts")
	alpn    = []string{"echo"}
	ctx     = context.Background()
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func serve() {
	certificates := []tls.Certificate{must(tls.LoadX509KeyPair(*chain, *key))}
	listener := must(quic.ListenAddr(*address, &tls.Config{Certificates: certificates, NextProtos: alpn}, nil))
	for {
		connection := must(listener.Accept(ctx))
		go func() {
			for {
				stream, err := connection.AcceptStream(ctx)
				if err != nil {
					return
				}
				text, _ := io.ReadAll(stream)
				fmt.Fprintf(stream, "%s:%s", *label, text)
				stream.Close()
			}
		}()
	}
}

func ask(names []string) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(*ca)))
	transport := &quic.Transport{Conn: must(net.ListenUDP("udp", nil))}
	server := must(net.ResolveUDPAddr("udp", *address))
	var connections []quic.Connection
	for _, name := range names {
		settings := &tls.Config{ServerName: name, RootCAs: roots, NextProtos: alpn}
		connections = append(connections, must(transport.Dial(ctx, server, settings, nil)))
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		for _, connection := range connections {
			stream := must(connection.OpenStreamSync(ctx))
			must(stream.Write(lines.Bytes()))
			stream.Close()
			fmt.Printf("%s\n", must(io.ReadAll(stream)))
		}
	}
}

func main() {
	flag.Parse()
	if *label != "" {
		serve()
	}
	ask(flag.Args())
}

package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"os"
	"strings"
	"time"

	"github.com/quic-go/quic-go"
)

// A crowd is many connections that misbehave after their handshake. Its kinds take turns:
//
//	unread   asks for /large on 32 streams, and gives next to no flow control credit
//	headers  sends 60 kB of headers that never end, on 16 streams
//	onebyte  sends one byte of a request, on 16 streams
//	upload   sends a body to /silent on 4 streams, for as long as the server takes it
//	waiting  asks for /silent on 8 streams
//	idle     only keeps its connection alive
type crowd struct {
	server *net.UDPAddr
	tls    *tls.Config
}

func (c crowd) request(method, path string) []byte {
	return fieldSection(requestFields(method, c.tls.ServerName, path))
}

func (c crowd) misbehave(connection quic.Connection, kind string) {
	each := func(streams int, act func(quic.Stream)) {
		for range streams {
			if stream, err := connection.OpenStream(); err == nil {
				go act(stream)
			}
		}
	}
	get := func(path string) func(quic.Stream) {
		return func(stream quic.Stream) {
			stream.Write(c.request("GET", path))
			stream.Close()
		}
	}
	switch kind {
	case "unread":
		each(32, get("/large"))
	case "waiting":
		each(8, get("/silent"))
	case "headers":
		each(16, func(stream quic.Stream) { stream.Write(filler[:len(filler)-1]) })
	case "onebyte":
		each(16, func(stream quic.Stream) { stream.Write(filler[:1]) })
	case "upload":
		each(4, func(stream quic.Stream) {
			_, err := stream.Write(c.request("POST", "/silent"))
			for err == nil {
				_, err = stream.Write(piece)
			}
		})
	case "idle":
	default:
		log.Fatalf("unknown kind %q", kind)
	}
}

var (
	filler = frame(headersFrame, bytes.Repeat([]byte{0xc1}, 60_000))
	piece  = frame(dataFrame, make([]byte, 16_000))
)

// run reports how many connected, and closes them all when its input ends.
func (c crowd) run(count int, sources, kinds string) {
	var transports []*quic.Transport
	for _, source := range strings.Split(sources, ",") {
		socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(source)})
		check(err)
		transports = append(transports, &quic.Transport{Conn: socket})
	}
	settings := &quic.Config{KeepAlivePeriod: 5 * time.Second, HandshakeIdleTimeout: 20 * time.Second,
		InitialStreamReceiveWindow: 64, MaxStreamReceiveWindow: 64}
	behaviours := strings.Split(kinds, ",")

	var connections []quic.Connection
	for n := range count {
		transport := transports[n/len(behaviours)%len(transports)]
		connection, err := transport.Dial(context.Background(), c.server, c.tls, settings)
		if err == nil {
			connections = append(connections, connection)
			c.misbehave(connection, behaviours[n%len(behaviours)])
		}
	}
	emit(0, "connected", event{"count": len(connections)})

	_, err := io.Copy(io.Discard, os.Stdin)
	check(err)
	for _, connection := range connections {
		connection.CloseWithError(0x100, "")
	}
}

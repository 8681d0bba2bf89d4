// Fetches a body with quic-go and posts it back, on one connection after another.
package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strconv"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// The only argument, in JSON.
type task struct {
	Address     string
	Port        int
	Name        string
	Authority   string
	Path        string
	Versions    []quic.Version
	Connections int
	Early       bool
	Ech         []byte
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func exchange(t task, settings *tls.Config) {
	dial := func(ctx context.Context, _ string, tls *tls.Config, _ *quic.Config) (quic.EarlyConnection, error) {
		address := net.JoinHostPort(t.Address, strconv.Itoa(t.Port))
		return quic.DialAddrEarly(ctx, address, tls, &quic.Config{Versions: t.Versions})
	}
	if len(t.Ech) > 0 {
		settings.MinVersion, settings.EncryptedClientHelloConfigList = tls.VersionTLS13, t.Ech
	}
	client := &http3.RoundTripper{TLSClientConfig: settings, Dial: dial}
	defer client.Close()
	ask := func(method, path string, body io.Reader) []byte {
		response := must(client.RoundTrip(must(http.NewRequest(method, "https://"+t.Name+path, body))))
		return must(io.ReadAll(response.Body))
	}
	method := http.MethodGet
	if t.Early {
		method = http3.MethodGet0RTT
	}
	ask(http.MethodPost, "/back", bytes.NewReader(ask(method, t.Path, nil)))
}

func main() {
	var t task
	must(0, json.Unmarshal([]byte(os.Args[1]), &t))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(t.Authority)))
	settings := &tls.Config{RootCAs: roots, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	for range t.Connections {
		exchange(t, settings)
	}
}

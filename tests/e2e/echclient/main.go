// One GET with Go's Encrypted ClientHello, over QUIC or TCP. It prints the outcome as JSON.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"net"
	"net/http"
	"os"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

var (
	address = flag.String("address", "", "the server's address and port")
	name    = flag.String("name", "", "the server's name")
	host    = flag.String("host", "", "the request's host, if that is another")
	ca      = flag.String("ca", "", "a PEM file of the authority to trust")
	ech     = flag.String("ech", "", "an ECHConfigList in base64")
	chain   = flag.String("chain", "", "the client's certificate")
	key     = flag.String("key", "", "its key")
	tcp     = flag.Bool("tcp", false, "use HTTP/2 over TCP")
	v2      = flag.Bool("v2", false, "begin in QUIC v2, and fall back to v1")
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func transport(security *tls.Config) http.RoundTripper {
	if *tcp {
		return &http.Transport{TLSClientConfig: security, ForceAttemptHTTP2: true,
			DialContext: func(context.Context, string, string) (net.Conn, error) {
				return net.Dial("tcp", *address)
			}}
	}
	settings := &quic.Config{Versions: []quic.Version{quic.Version1}}
	if *v2 {
		settings.Versions = []quic.Version{quic.Version2, quic.Version1}
	}
	return &http3.RoundTripper{TLSClientConfig: security,
		Dial: func(ctx context.Context, _ string, security *tls.Config, _ *quic.Config) (quic.EarlyConnection, error) {
			return quic.DialAddrEarly(ctx, *address, security, settings)
		}}
}

func main() {
	flag.Parse()
	security := &tls.Config{ServerName: *name, RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS13}
	security.RootCAs.AppendCertsFromPEM(must(os.ReadFile(*ca)))
	if *ech != "" {
		security.EncryptedClientHelloConfigList = must(base64.StdEncoding.DecodeString(*ech))
	}
	if *chain != "" {
		security.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(*chain, *key))}
	}
	request := must(http.NewRequest("GET", "https://"+*name+"/", nil))
	request.Host = *host

	outcome := map[string]any{}
	var rejection *tls.ECHRejectionError
	if response, err := transport(security).RoundTrip(request); errors.As(err, &rejection) {
		outcome["rejected"] = true // Go 1.23 loses the configurations to retry with
	} else if err != nil {
		outcome["error"] = err.Error()
	} else {
		outcome["status"], outcome["body"] = response.StatusCode, string(must(io.ReadAll(response.Body)))
		outcome["encrypted"] = response.TLS.ECHAccepted
	}
	os.Stdout.Write(must(json.Marshal(outcome)))
}

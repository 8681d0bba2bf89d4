package main

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// A requester makes whole requests with quic-go's own HTTP/3 client.
type requester struct {
	connection quic.Connection
	client     *http3.RoundTripper
	name       string
	halted     atomic.Bool
}

func newRequester(connection quic.EarlyConnection, name string) *requester {
	var dialed atomic.Bool
	dial := func(context.Context, string, *tls.Config, *quic.Config) (quic.EarlyConnection, error) {
		if dialed.Swap(true) {
			return nil, fmt.Errorf("the connection failed: %v", context.Cause(connection.Context()))
		}
		return connection, nil
	}
	return &requester{connection: connection, name: name,
		client: &http3.RoundTripper{Dial: dial, DisableCompression: true}}
}

func (r *requester) obey(c command) {
	if c.Op == "halt" {
		r.halted.Store(true)
		return
	}
	job, known := map[string]func(command) event{
		"load": r.load, "cancel": r.cancel, "upload": r.upload, "download": r.download}[c.Op]
	if !known {
		log.Fatalf("unknown command %q", c.Op)
	}
	r.halted.Store(false)
	go func() { emit(c.ID, "done", job(c)) }()
}

func (r *requester) send(method, path string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequest(method, "https://"+r.name+path, body)
	check(err)
	return r.client.RoundTrip(request)
}

// load counts the outcomes of numbered requests, whose methods take turns.
func (r *requester) load(c command) event {
	var next atomic.Int64
	var lock sync.Mutex
	var workers sync.WaitGroup
	outcomes := map[string]int{}
	for range c.Parallel {
		workers.Add(1)
		go func() {
			defer workers.Done()
			for n := int(next.Add(1)); n <= c.Count && !r.halted.Load(); n = int(next.Add(1)) {
				method := c.Methods[n%len(c.Methods)]
				outcome := r.fetch(method, fmt.Sprintf("%s?%d", c.Path, n))
				lock.Lock()
				outcomes[method+" "+outcome]++
				lock.Unlock()
			}
		}()
	}
	workers.Wait()
	return event{"outcomes": outcomes}
}

func (r *requester) fetch(method, path string) string {
	var body io.Reader
	if method == http.MethodPost {
		body = strings.NewReader("a=1")
	}
	response, err := r.send(method, path, body)
	if err == nil {
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
	}
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(response.StatusCode)
}

// cancel opens requests as fast as the server lets it, and takes each batch back once it is sent.
// It needs an earlier request to have opened the control stream.
func (r *requester) cancel(c command) event {
	head := requestFields("GET", r.name, c.Path)
	for sent := 0; sent < c.Count; sent += c.Parallel {
		var batch []quic.Stream
		for range c.Parallel {
			stream, err := r.connection.OpenStreamSync(context.Background())
			check(err)
			_, err = stream.Write(fieldSection(head))
			check(err)
			check(stream.Close())
			batch = append(batch, stream)
		}
		time.Sleep(time.Millisecond) // or quic-go would never send them at all
		for _, stream := range batch {
			stream.CancelRead(requestCancelled)
			stream.CancelWrite(requestCancelled)
		}
	}
	return event{}
}

// upload sends random bytes without a Content-Length.
func (r *requester) upload(c command) event {
	hash := sha256.New()
	noise := io.LimitReader(rand.NewChaCha8([32]byte{}), c.Size)
	response, err := r.send(http.MethodPut, c.Path, io.TeeReader(noise, hash))
	check(err)
	answer, err := io.ReadAll(response.Body)
	check(err)
	return event{"answer": string(answer), "sha256": hex.EncodeToString(hash.Sum(nil))}
}

// download stalls now and then, if it is to be slow, for long enough that every buffer fills.
func (r *requester) download(c command) event {
	response, err := r.send(http.MethodGet, c.Path, nil)
	check(err)
	hash := sha256.New()
	var size int64
	for err == nil {
		if c.Slow {
			time.Sleep(200 * time.Millisecond)
		}
		var count int64
		count, err = io.CopyN(hash, response.Body, 128<<20)
		size += count
	}
	if err != io.EOF {
		log.Fatal(err)
	}
	return event{"size": size, "sha256": hex.EncodeToString(hash.Sum(nil))}
}

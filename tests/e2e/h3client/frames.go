package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"
)

const (
	dataFrame        = 0x00
	headersFrame     = 0x01
	settingsFrame    = 0x04
	requestCancelled = 0x10c
)

// A framer sends whatever frames it is told to, well-formed as a request or not.
type framer struct {
	connection quic.Connection
	control    quic.SendStream
	streams    map[int]quic.Stream
}

func newFramer(connection quic.Connection) *framer {
	control, err := connection.OpenUniStream()
	check(err)
	_, err = control.Write(append([]byte{0x00}, frame(settingsFrame, nil)...))
	check(err)
	return &framer{connection, control, map[int]quic.Stream{}}
}

func frame(kind uint64, payload []byte) []byte {
	return append(quicvarint.Append(quicvarint.Append(nil, kind), uint64(len(payload))), payload...)
}

func requestFields(method, authority, path string) (fields [][2][]byte) {
	for _, field := range [][2]string{
		{":method", method}, {":scheme", "https"}, {":authority", authority}, {":path", path}} {
		fields = append(fields, [2][]byte{[]byte(field[0]), []byte(field[1])})
	}
	return fields
}

func fieldSection(fields [][2][]byte) []byte {
	var section bytes.Buffer
	encoder := qpack.NewEncoder(&section)
	for _, field := range fields {
		check(encoder.WriteField(qpack.HeaderField{Name: string(field[0]), Value: string(field[1])}))
	}
	return frame(headersFrame, section.Bytes())
}

func (f *framer) obey(c command) {
	stream, known := f.streams[c.ID]
	if !known {
		var err error
		stream, err = f.connection.OpenStreamSync(context.Background())
		check(err)
		f.streams[c.ID] = stream
		go relate(c.ID, stream)
	}
	var err error
	switch c.Op {
	case "headers":
		_, err = stream.Write(fieldSection(c.Fields))
	case "data":
		_, err = stream.Write(frame(dataFrame, c.Data))
	case "raw":
		_, err = stream.Write(c.Data)
	case "control":
		_, err = f.control.Write(c.Data)
	case "end":
		err = stream.Close()
	case "reset":
		stream.CancelWrite(requestCancelled)
	case "stop":
		stream.CancelRead(requestCancelled)
	default:
		log.Fatalf("unknown command %q", c.Op)
	}
	if err != nil {
		emit(c.ID, "refused", failure(err))
	}
}

func failure(err error) event {
	var reset *quic.StreamError
	if errors.As(err, &reset) {
		return event{"code": reset.ErrorCode}
	}
	return event{"code": err.Error()}
}

// relate reports each frame of a response, and then how it ended.
func relate(id int, stream quic.Stream) {
	reader := quicvarint.NewReader(stream)
	for {
		kind, err := quicvarint.Read(reader)
		if errors.Is(err, io.EOF) {
			emit(id, "end", event{})
			return
		}
		if err == nil {
			err = relateFrame(id, kind, reader)
		}
		if err != nil {
			emit(id, "reset", failure(err))
			return
		}
	}
}

func relateFrame(id int, kind uint64, reader quicvarint.Reader) error {
	size, err := quicvarint.Read(reader)
	if err != nil {
		return err
	}
	payload := make([]byte, size)
	if _, err := io.ReadFull(reader, payload); err != nil {
		return err
	}
	switch kind {
	case dataFrame:
		emit(id, "data", event{"data": payload})
	case headersFrame:
		decoded, err := qpack.NewDecoder(nil).DecodeFull(payload)
		check(err)
		fields := [][2][]byte{}
		for _, field := range decoded {
			fields = append(fields, [2][]byte{[]byte(field.Name), []byte(field.Value)})
		}
		emit(id, "headers", event{"fields": fields})
	}
	return nil
}

#include "http/h3/send_stream.h"

#include "wire/writer.h"

namespace quicedge::http::h3 {
namespace {

// A frame whose payload is written first has a length of fixed width.
constexpr size_t kLengthWidth = 4;
constexpr size_t kDataHeaderSize = 1 + kLengthWidth;
constexpr size_t kSmallestDataSpace = 4096;

}  // namespace

SendStream::~SendStream() {
  queue_.quic_.usage().send_bytes -= counted_;
}

void SendStream::set_priority(Priority priority) {
  priority_ = priority;
  if (!is_linked()) return;
  unlink();
  enqueue();
}

void SendStream::write(wire::Bytes bytes) {
  buffer_.append(bytes);
  settle();
}

void SendStream::write_frame_header(FrameType type, size_t size) {
  std::array<uint8_t, 16> space;
  wire::Writer header(space);
  header.varint(static_cast<uint64_t>(type));
  header.varint(size);
  buffer_.append(header.written());
}

void SendStream::write_frame(FrameType type, wire::Bytes payload) {
  write_frame_header(type, payload.size());
  write(payload);
}

wire::MutableBytes SendStream::data_space(size_t size) {
  const wire::MutableBytes space =
      buffer_.space(kDataHeaderSize + std::min(size, kSmallestDataSpace), kDataHeaderSize + size)
          .subspan(kDataHeaderSize);
  data_space_ = space.data();
  return space.first(std::min(size, space.size()));
}

void SendStream::write_data(wire::Bytes data, std::shared_ptr<const void> owner) {
  if (data.data() == std::exchange(data_space_, nullptr)) {
    wire::Writer header(buffer_.space(0, 0));
    header.varint(static_cast<uint64_t>(FrameType::data));
    header.varint(data.size(), kLengthWidth);
    buffer_.commit(kDataHeaderSize + data.size());
  } else if (owner) {
    write_frame_header(FrameType::data, data.size());
    buffer_.append_shared(data, std::move(owner));
  } else {
    return write_frame(FrameType::data, data);
  }
  settle();
}

void SendStream::write_end() {
  if (state_ == State::open) state_ = State::ending;
  settle();
}

void SendStream::stop_sending() {
  state_ = State::done;
  unlink();
}

void SendStream::on_acknowledged(size_t count) {
  buffer_.acknowledge(count);
  data_space_ = nullptr;
  counted_ -= count;
  progressed_ = queue_.progressed_ = true;
  engine::Streams::Usage& usage = queue_.quic_.usage();
  usage.send_bytes -= count;
  usage.progress += count;
}

void SendStream::on_send_window() {
  if (std::exchange(blocked_, false)) settle();
}

void SendStream::settle() {
  data_space_ = nullptr;
  const size_t added = buffer_.size() - std::exchange(counted_, buffer_.size());
  queue_.quic_.usage().send_bytes += added;
  if (added > 0) queue_.quic_.wake();  // even if it cannot send, so that the bytes are charged
  if (is_linked() || blocked_ || state_ == State::done) return;
  if (buffer_.unsent() == 0 && state_ == State::open) return;
  enqueue();
  queue_.quic_.wake();
}

void SendStream::enqueue() {
  if (buffer_.unsent() == 0) {
    rank_ = 0;  // the end of a stream needs no flow control credit, so it waits for nothing
  } else if (!engine::is_bidirectional(id_) && !priority_.incremental) {
    rank_ = 1;  // the control stream
  } else {
    rank_ = uint64_t{priority_.urgency + 1U} << 56 | (priority_.incremental ? ++queue_.turns_ : 0);
  }
  queue_.streams_.insert(queue_.streams_.end(), *this);
}

void SendQueue::next_chunk(engine::Chunk& chunk) {
  chunk.stream = engine::kNoStream;
  chunk.count = 0;
  chunk.fin = false;
  if (streams_.empty()) return;
  const SendStream& stream = *streams_.begin();
  size_t unsent = stream.buffer_.unsent();
  if (unsent > 0 && !quic_.has_send_credit()) return;
  chunk.stream = stream.id_;
  chunk.count = stream.buffer_.peek(chunk.parts);
  for (size_t i = 0; i < chunk.count; ++i) unsent -= chunk.parts[i].iov_len;
  chunk.fin = unsent == 0 && stream.state_ == SendStream::State::ending;
}

void SendQueue::chunk_written(size_t size) {
  SendStream& stream = *streams_.begin();
  stream.buffer_.mark_sent(size);
  if (stream.buffer_.unsent() == 0) {
    if (stream.state_ == SendStream::State::ending) stream.state_ = SendStream::State::done;
    stream.unlink();
  } else if (stream.priority_.incremental) {
    stream.unlink();
    stream.enqueue();
  }
}

void SendQueue::chunk_blocked() {
  SendStream& stream = *streams_.begin();
  stream.blocked_ = true;
  stream.unlink();
}

}  // namespace quicedge::http::h3

#include "http/h1/request_writer.h"

#include <array>
#include <charconv>

#include "http/request.h"

namespace quicedge::http {
namespace {

template <typename... Parts>
void add_line(std::string& out, const Parts&... parts) {
  (out.append(parts), ...);
  out.append("\r\n");
}

// The request line and the headers, without the framing header and the empty line.
std::string write_head(const RequestHead& head, std::string_view websocket_key) {
  size_t size = 160 + head.target.size() + head.authority.size();
  for (const auto& [name, value] : head.fields) size += name.size() + value.size() + 4;
  std::string out;
  out.reserve(size);

  add_line(out, head.opens_websocket ? "GET" : head.method, " ", head.target, " HTTP/1.1");
  add_line(out, "Host: ", head.authority);
  if (head.opens_websocket) {
    add_line(out,
             "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: ", websocket_key);
  }
  for (const auto& [name, value] : head.fields) add_line(out, name, ": ", value);
  return out;
}

}  // namespace

RequestWriter::RequestWriter(const RequestHead& head, std::string_view websocket_key)
    : front_(write_head(head, websocket_key)), unsent_(front_.size()), ended_(head.ended) {
  if (head.opens_websocket) {
    framing_ = Framing::tunnel;
    end_head("\r\n");
    gated_ = true;
    return;
  }
  remaining_ = head.content_length;
  if (ended_) {
    // RFC 9110 §8.6: an empty POST has a Content-Length, and a GET has none.
    begin_with_length(seldom_has_body(head.method) ? remaining_ : 0);
  } else if (remaining_ && !head.announces_trailers) {
    begin_with_length(remaining_);
  } else if (remaining_ || !seldom_has_body(head.method) || head.expects_continue) {
    // Only chunks can carry trailers. And a client may wait for the server before it sends a body.
    begin_chunked();
  }
}

void RequestWriter::begin_with_length(std::optional<uint64_t> length) {
  framing_ = Framing::length;
  end_head(length ? "Content-Length: " + std::to_string(*length) + "\r\n\r\n" : "\r\n");
}

void RequestWriter::begin_chunked() {
  framing_ = Framing::chunked;
  end_head("Transfer-Encoding: chunked\r\n\r\n");
}

void RequestWriter::end_head(std::string_view lines) {
  front_ += lines;
  unsent_ += lines.size();
}

bool RequestWriter::add(std::string_view data) {
  if (data.empty()) return true;
  if (remaining_) {
    if (data.size() > *remaining_) return false;
    *remaining_ -= data.size();
  }
  owed_ += data.size();
  if (framing_ == Framing::undecided) begin_chunked();
  if (framing_ == Framing::chunked) {
    std::array<char, 16> digits{};
    append({digits.data(), std::to_chars(digits.begin(), digits.end(), data.size(), 16).ptr});
    append("\r\n");
  }
  append(data);
  if (framing_ == Framing::chunked) append("\r\n");
  return true;
}

bool RequestWriter::end(std::span<const Field> trailers) {
  if (remaining_.value_or(0) > 0) return false;
  ended_ = true;
  if (framing_ == Framing::undecided) begin_with_length(std::nullopt);
  if (framing_ == Framing::chunked) {
    append("0\r\n");
    std::string lines;
    for (const auto& [name, value] : trailers) add_line(lines, name, ": ", value);
    append(lines);
    append("\r\n");
  }
  return true;
}

void RequestWriter::append(std::string_view bytes) {
  if (bytes.empty()) return;
  unsent_ += bytes.size();
  std::string& last = later_.empty() ? front_ : later_.back();
  if (last.size() + bytes.size() <= kBlockSize && !(gated_ && later_.empty())) {
    last += bytes;
    return;
  }
  later_.emplace_back().reserve(kBlockSize);
  later_.back() += bytes;
}

std::string_view RequestWriter::next() {
  if (offset_ == front_.size() && !gated_) {
    if (!later_.empty()) {
      front_ = std::move(later_.front());
      later_.erase(later_.begin());
      replayable_ = false;
      offset_ = 0;
    } else if (!replayable_) {
      front_.clear();
      offset_ = 0;
    }
  }
  return std::string_view(front_).substr(offset_, unsent_ - held_back());
}

void RequestWriter::advance(size_t count) {
  offset_ += count;
  unsent_ -= count;
}

size_t RequestWriter::take_credit() {
  const size_t credit = owed_ - std::min(owed_, unsent_);
  owed_ -= credit;
  return credit;
}

size_t RequestWriter::discard() {
  std::string().swap(front_);
  later_.clear();
  offset_ = unsent_ = 0;
  return take_credit();
}

void RequestWriter::rewind() {
  unsent_ += offset_;
  offset_ = 0;
}

}  // namespace quicedge::http

#include "http/h1/request_writer.h"

#include <array>
#include <charconv>

#include "http/fields.h"
#include "proxy/request_head.h"

namespace quicedge::http {
namespace {

bool seldom_has_body(std::string_view method) {
  return proxy::is_idempotent(method) && method != "PUT";
}

}  // namespace

Upload::Upload(std::string head, const Request& request)
    : front_(std::move(head)), unsent_(front_.size()), ended_(request.ended) {
  if (!request.protocol.empty()) {
    framing_ = Framing::tunnel;
    end_head("\r\n");
    gated_ = true;
    return;
  }
  remaining_ = proxy::declared_length(request);
  if (ended_) {
    // RFC 9110 §8.6: a POST says that it is empty, and a GET says nothing.
    begin_with_length(seldom_has_body(request.method) ? remaining_ : 0);
  } else if (remaining_) {
    // Only chunks can carry trailers.
    const bool has_trailers = find_field(request.fields, "trailer") != nullptr;
    if (has_trailers) {
      begin_chunked();
    } else {
      begin_with_length(remaining_);
    }
  } else if (!seldom_has_body(request.method) || find_field(request.fields, "expect") != nullptr) {
    // This client may be waiting for the backend to speak first.
    begin_chunked();
  }
}

void Upload::begin_with_length(std::optional<uint64_t> length) {
  framing_ = Framing::length;
  end_head(length ? "Content-Length: " + std::to_string(*length) + "\r\n\r\n" : "\r\n");
}

void Upload::begin_chunked() {
  framing_ = Framing::chunked;
  end_head("Transfer-Encoding: chunked\r\n\r\n");
}

void Upload::end_head(std::string_view lines) {
  front_ += lines;
  unsent_ += lines.size();
}

bool Upload::add(std::string_view data) {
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

bool Upload::end(std::string_view trailer_lines) {
  if (remaining_.value_or(0) > 0) return false;
  ended_ = true;
  if (framing_ == Framing::undecided) begin_with_length(std::nullopt);
  if (framing_ == Framing::chunked) {
    append("0\r\n");
    append(trailer_lines);
    append("\r\n");
  }
  return true;
}

void Upload::append(std::string_view bytes) {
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

std::string_view Upload::next() {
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

void Upload::advance(size_t count) {
  offset_ += count;
  unsent_ -= count;
}

size_t Upload::take_credit() {
  const size_t credit = owed_ - std::min(owed_, unsent_);
  owed_ -= credit;
  return credit;
}

size_t Upload::discard() {
  std::string().swap(front_);
  later_.clear();
  offset_ = unsent_ = 0;
  return take_credit();
}

void Upload::rewind() {
  unsent_ += offset_;
  offset_ = 0;
}

}  // namespace quicedge::http

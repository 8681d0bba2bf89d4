// A backend's bytes mean the same however TCP cuts them up and however slowly the client reads.
#include "http/fields.h"
#include "http/h1/response_parser.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

using Event = http::ResponseParser::Event;

// Drives the parser as the HTTP/1.1 client does, over the responses of one connection, and notes
// all it says.
class Reading {
 public:
  explicit Reading(bool to_head_request) : to_head_request_(to_head_request) {
    parser_.begin(to_head_request);
  }

  // Reads have the sizes in `steps`, over and over; without any, there is one read.
  std::string of(std::string_view stream, Bytes steps, size_t room) {
    const size_t scale = stream.size() > 4096 ? 1024 : 1;
    Buffer unparsed;
    for (size_t reads = 0; !stream.empty() && !over_; ++reads) {
      const size_t size = steps.empty() ? stream.size() : (1 + steps[reads % steps.size()]) * scale;
      const std::string_view read = stream.substr(0, size);
      stream.remove_prefix(read.size());
      const Buffer exact = wire::to_buffer(unparsed + text(read));
      std::string_view input = wire::as_text(exact);
      parse(input, room);
      unparsed = text(input);
    }
    // To the client, a response that is cut off and one that is malformed end alike.
    return notes_ + (!over_ && parser_.ends_at_close() ? "<whole>" : "");
  }

 private:
  void parse(std::string_view& input, size_t room) {
    while (!over_) {
      const Bytes before = wire::as_bytes(input);
      switch (parser_.next(input, room)) {
        case Event::need_more: return;
        case Event::malformed: over_ = true; break;
        case Event::head: on_head(); break;
        case Event::end: on_end(); break;
        case Event::body:
          REQUIRE(parser_.body().size() <= room);
          REQUIRE(lies_within(wire::as_bytes(parser_.body()), before));
          notes_ += parser_.body();
          body_size_ += parser_.body().size();
          REQUIRE(!bodiless_ && body_size_ <= length_.value_or(UINT64_MAX));
      }
    }
  }

  void on_head() {
    const unsigned status = parser_.status();
    REQUIRE(status >= 100 && status <= 999);
    notes_ += "<head " + std::to_string(status) + ">";
    REQUIRE(note_fields() <= 1);
    const auto length = parser_.fields().find("content-length");
    length_ = length ? std::optional(std::stoull(std::string(*length))) : std::nullopt;
    bodiless_ = to_head_request_ || status < 200 || status == 204 || status == 304;
    body_size_ = 0;
    over_ = status == 101;
  }

  void on_end() {
    REQUIRE(bodiless_ || body_size_ == length_.value_or(body_size_));
    notes_ += "<end>";
    REQUIRE(note_fields() == 0);
    over_ = !parser_.keep_alive();
    parser_.begin(to_head_request_);
  }

  // They must be fit for HTTP/3 (RFC 9114 §4.2). Returns how many give a length.
  size_t note_fields() {
    http::remove_hop_by_hop(parser_.fields());
    size_t lengths = 0;
    for (const auto& [name, value] : parser_.fields()) {
      REQUIRE(http::is_token(name) && http::is_field_value(value));
      REQUIRE(std::ranges::none_of(name, [](char c) { return c >= 'A' && c <= 'Z'; }));
      REQUIRE(value.empty() || (!std::isblank(static_cast<uint8_t>(value.front())) &&
                                !std::isblank(static_cast<uint8_t>(value.back()))));
      REQUIRE(name != "transfer-encoding" && name != "connection");
      lengths += name == "content-length";
      notes_.append(name).append(": ").append(value).append("\n");
    }
    return lengths;
  }

  const bool to_head_request_;
  http::ResponseParser parser_;
  std::string notes_;
  std::optional<uint64_t> length_;
  uint64_t body_size_ = 0;
  bool bodiless_ = false;
  bool over_ = false;
};

void check(Bytes input) {
  Choices choices(input);
  const uint8_t choice = choices.byte();
  const Bytes steps = choices.bytes(3);
  std::string stream(wire::as_text(choices.rest()));
  // So that a short input can reach the limits of size.
  if (const size_t mark = stream.find('\1'); choice == 0xfe && mark != std::string::npos) {
    stream.replace(mark, 1, http::ResponseParser::kMaxHeadSize - 50, 'a');
  }
  const bool to_head_request = choice % 8 == 7;
  const std::string whole = Reading(to_head_request).of(stream, {}, SIZE_MAX);
  REQUIRE(Reading(to_head_request).of(stream, steps, 1 + choice / 8 + stream.size() / 100) ==
          whole);
  if (stream.size() > 300) return;
  REQUIRE(Reading(to_head_request).of(stream, Buffer{0}, SIZE_MAX) == whole);
}

Seeds seeds() {
  Seeds all;
  for (const char* response : {
           "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nServer: a\r\n\r\nhelloHTTP/1.1 204 \r\n\r\n",
           "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: x\r\n\r\n"
           "3;a=\"b\"\r\nabc\r\n0A\r\n0123456789\r\n0\r\nX: y\r\n\r\n",
           "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
           "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 304 No\r\nContent-Length: "
           "9\r\n\r\n",
           "HTTP/1.0 200\nConnection: close, x\nX: 1\nFolded: a\n b\n\nto the end",
           "HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n\x81",
           "HTTP/1.0 404 No\r\nConnection: keep-alive\r\nContent-Length: 1, 1\r\n\r\nx",
       }) {
    all.push_back(hex("20020904") + text(response));
  }
  all.push_back(hex("07000000") + text("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n"));
  all.push_back(hex("20020904") +
                text("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\na"));
  for (const char* response : {"Transfer-Encoding: chunked\r\n\r\n0\r\nLong: \1", "Long: \1"}) {
    all.push_back(hex("fe000000") + text("HTTP/1.1 200 OK\r\n") + text(response) +
                  Buffer(1200, 'b') + text("\r\n\r\n"));
  }
  return all;
}

const Target kTarget("responses", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

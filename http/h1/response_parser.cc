#include "http/h1/response_parser.h"

#include <fmt/core.h>

#include <boost/beast/http/basic_parser.hpp>

#include "http/fields.h"
#include "http/h1/repair.h"

namespace quicedge::http {
namespace {

namespace beast_http = boost::beast::http;
using BeastText = boost::beast::string_view;
using boost::beast::error_code;

// The size of the lines at the front of `input`, through the first empty one; or zero if that is
// yet to come. `line_start` keeps how far the search has come.
size_t find_empty_line(std::string_view input, size_t& line_start) {
  for (size_t end; (end = input.find('\n', line_start)) != std::string_view::npos;) {
    const std::string_view line = input.substr(line_start, end - line_start);
    if (line.empty() || line == "\r") {
      line_start = 0;
      return end + 1;
    }
    line_start = end + 1;
  }
  return 0;
}

}  // namespace

// One message: Beast's parser, with callbacks that only record what they are given.
class ResponseParser::Message final : public beast_http::basic_parser<false> {
 public:
  Message(Fields& fields, bool bodiless) : fields_(fields) {
    header_limit(2 * kMaxHeadSize);
    body_limit(boost::none);
    skip(bodiless);
  }

  // Whether it has taken all of this piece of framing.
  bool takes(std::string_view text) {
    error_code error;
    return put(boost::asio::const_buffer(text.data(), text.size()), error) == text.size() && !error;
  }

  unsigned status = 0;
  size_t room = 0;
  std::string_view body;

 private:
  void on_response_impl(int code, BeastText, int version, error_code& error) override {
    status = static_cast<unsigned>(code);
    version_ = version;
    if (code < 100) error = beast_http::error::bad_status;
  }

  void on_field_impl(beast_http::field known, BeastText name, BeastText value,
                     error_code& error) override {
    if (known == beast_http::field::content_length) return;
    // We offer no other coding, and could not pass one on. RFC 9112 §6.1 distrusts it in HTTP/1.0.
    if (known == beast_http::field::transfer_encoding &&
        (version_ < 11 || !equal_ignoring_case({value.data(), value.size()}, "chunked"))) {
      error = beast_http::error::bad_transfer_encoding;
    }
    fields_.add_in_lower_case({name.data(), name.size()}, {value.data(), value.size()});
  }

  size_t on_body_impl(BeastText data, error_code&) override {
    body = {data.data(), std::min(data.size(), room)};
    return body.size();
  }
  size_t on_chunk_body_impl(uint64_t, BeastText data, error_code& error) override {
    return on_body_impl(data, error);
  }

  void on_request_impl(beast_http::verb, BeastText, BeastText, int, error_code&) override {}
  void on_header_impl(error_code&) override {}
  void on_body_init_impl(const boost::optional<uint64_t>&, error_code&) override {}
  void on_chunk_header_impl(uint64_t, BeastText, error_code&) override {}
  void on_finish_impl(error_code&) override {}

  Fields& fields_;
  int version_ = 0;
};

struct ResponseParser::State {
  enum class Stage : uint8_t { head, body_begins, body };

  Stage stage = Stage::head;
  bool bodiless = false;
  bool repaired = false;
  bool had_chunk = false;
  uint64_t chunk_left = 0;
  size_t line_start = 0;  // for find_empty_line()
  Fields fields;
  std::optional<Message> message;
};

ResponseParser::ResponseParser() : state_(std::make_unique<State>()) {}
ResponseParser::~ResponseParser() = default;

void ResponseParser::begin(bool answers_head_request) {
  state_->stage = State::Stage::head;
  state_->bodiless = answers_head_request;
  state_->repaired = state_->had_chunk = false;
  state_->chunk_left = state_->line_start = 0;
}

ResponseParser::Event ResponseParser::next(std::string_view& input, size_t room) {
  if (state_->stage == State::Stage::head) return read_head(input);
  if (state_->stage == State::Stage::body_begins) state_->fields.clear();
  state_->stage = State::Stage::body;
  return read_body(input, room);
}

// Beast gets a head only when it is whole, since its own limit starts anew with each call.
ResponseParser::Event ResponseParser::read_head(std::string_view& input) {
  if (!std::string_view("HTTP/").starts_with(input.substr(0, 5))) return Event::malformed;
  const size_t size = find_empty_line(input.substr(0, kMaxHeadSize), state_->line_start);
  if (size == 0) return input.size() < kMaxHeadSize ? Event::need_more : Event::malformed;

  const auto parses = [this](std::string_view head) {
    state_->fields.clear();
    Message& message = state_->message.emplace(state_->fields, state_->bodiless);
    return message.takes(head) && message.is_header_done();
  };
  if (!parses(input.substr(0, size))) {
    const auto repaired = repaired_head(input.substr(0, size));
    if (!repaired || !parses(*repaired)) return Event::malformed;
    state_->repaired = true;
  }
  input.remove_prefix(size);
  const Message& message = *state_->message;
  if (message.status < 200) return Event::head;

  state_->stage = State::Stage::body_begins;
  if (const auto length = message.content_length(); length && message.status != 204) {
    state_->fields.add("content-length", std::to_string(*length));
  }
  return Event::head;
}

ResponseParser::Event ResponseParser::read_body(std::string_view& input, size_t room) {
  Message& message = *state_->message;
  message.room = room;
  message.body = {};
  if (!message.is_done() && message.chunked() && state_->chunk_left == 0) {
    if (const auto event = read_chunk_header(input)) return *event;
  }
  if (message.is_done()) return Event::end;
  if (input.empty()) return Event::need_more;

  error_code error;
  input.remove_prefix(message.put(boost::asio::const_buffer(input.data(), input.size()), error));
  if (error) return Event::malformed;
  if (message.chunked()) state_->chunk_left -= message.body.size();
  return message.body.empty() ? Event::need_more : Event::body;
}

// What stands between two chunks' data, or after the last. Beast gets it whole and in strict form.
std::optional<ResponseParser::Event> ResponseParser::read_chunk_header(std::string_view& input) {
  const Event incomplete = input.size() < kMaxHeadSize ? Event::need_more : Event::malformed;
  std::string_view rest = input.substr(0, kMaxHeadSize);
  const size_t shown = rest.size();
  std::string strict;
  if (state_->had_chunk) {
    if (rest.starts_with('\r')) rest.remove_prefix(1);
    if (rest.empty()) return incomplete;
    if (!rest.starts_with('\n')) return Event::malformed;
    rest.remove_prefix(1);
    strict = "\r\n";
  }
  if (rest.find('\n') == std::string_view::npos) return incomplete;
  const auto size = read_chunk_size(take_line(rest));
  if (!size) return Event::malformed;
  fmt::format_to(std::back_inserter(strict), "{:x}\r\n", *size);

  if (*size == 0) {
    const size_t end = find_empty_line(rest, state_->line_start);
    if (end == 0) return incomplete;
    const auto trailers = repaired_trailers(rest.substr(0, end));
    if (!trailers) return Event::malformed;
    strict += *trailers;
    rest.remove_prefix(end);
  }
  if (!state_->message->takes(strict)) return Event::malformed;
  input.remove_prefix(shown - rest.size());
  state_->had_chunk = true;
  state_->chunk_left = *size;
  return std::nullopt;
}

uint64_t ResponseParser::plain_body_left() const {
  if (state_->stage == State::Stage::head || state_->message->is_done()) return 0;
  return state_->message->content_length_remaining().value_or(0);
}

bool ResponseParser::ends_at_close() const {
  return state_->stage != State::Stage::head && state_->message->need_eof();
}

unsigned ResponseParser::status() const {
  return state_->message->status;
}

Fields& ResponseParser::fields() {
  return state_->fields;
}

std::string_view ResponseParser::body() const {
  return state_->message->body;
}

bool ResponseParser::keep_alive() const {
  return state_->message->keep_alive() && !state_->repaired;
}

}  // namespace quicedge::http

#include "http/h1/response_parser.h"

#include <boost/beast/http/basic_parser.hpp>

#include "http/fields.h"

namespace quicedge::http {
namespace {

namespace beast_http = boost::beast::http;
using BeastText = boost::beast::string_view;
using boost::beast::error_code;

// How far the search for the end of a head has come.
struct HeadScan {
  size_t line_start = 0;
  bool needs_repair = false;
};

// The size of the head at the front of `input`, or zero if its empty line is yet to come.
size_t find_head_end(std::string_view input, HeadScan& scan) {
  for (size_t end; (end = input.find('\n', scan.line_start)) != std::string_view::npos;) {
    std::string_view line = input.substr(scan.line_start, end - scan.line_start);
    const bool crlf = line.ends_with('\r');
    line.remove_suffix(crlf ? 1 : 0);
    const bool no_reason = scan.line_start == 0 && line.size() == sizeof "HTTP/1.1 200" - 1;
    scan.needs_repair = scan.needs_repair || !crlf || no_reason;
    scan.line_start = end + 1;
    if (line.empty()) return end + 1;
  }
  return 0;
}

// Beast refuses two things that servers send and other proxies take: a bare LF (RFC 9112 §2.2),
// and a status code with no space after it.
std::string repaired(std::string_view head) {
  std::string copy;
  for (const char c : head) {
    if (c == '\n' && !copy.ends_with('\r')) copy += '\r';
    copy += c;
  }
  return copy.insert(copy.find("\r\n"), " ");
}

}  // namespace

// One message: Beast's parser, with callbacks that only record what they are given.
class ResponseParser::Message final : public beast_http::basic_parser<false> {
 public:
  Message(Fields& fields, std::string& name, bool bodiless) : fields_(fields), name_(name) {
    header_limit(2 * kMaxHeadSize);
    body_limit(boost::none);
    skip(bodiless);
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
    name_.assign(name.data(), name.size());
    for (char& c : name_) {
      if (c >= 'A' && c <= 'Z') c += 'a' - 'A';
    }
    fields_.add(name_, {value.data(), value.size()});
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
  std::string& name_;
  int version_ = 0;
};

struct ResponseParser::State {
  enum class Stage : uint8_t { head, body_begins, body };

  Stage stage = Stage::head;
  bool bodiless = false;
  bool in_chunk_header = false;
  HeadScan scan;
  Fields fields;
  std::string name;  // of the field that is being read
  std::optional<Message> message;
};

ResponseParser::ResponseParser() : state_(std::make_unique<State>()) {}
ResponseParser::~ResponseParser() = default;

void ResponseParser::begin(bool answers_head_request) {
  state_->stage = State::Stage::head;
  state_->bodiless = answers_head_request;
  state_->in_chunk_header = false;
  state_->scan = {};
}

ResponseParser::Event ResponseParser::next(std::string_view& input, size_t room) {
  if (state_->stage == State::Stage::head) return read_head(input);
  if (state_->stage == State::Stage::body_begins) state_->fields.clear();
  state_->stage = State::Stage::body;
  return read_body(input, room);
}

// Beast gets a head only when it is whole, since its own limit starts anew with each call.
ResponseParser::Event ResponseParser::read_head(std::string_view& input) {
  if (!std::string_view("HTTP/1.").starts_with(input.substr(0, 7))) return Event::malformed;
  const size_t size = find_head_end(input.substr(0, kMaxHeadSize), state_->scan);
  if (size == 0) return input.size() < kMaxHeadSize ? Event::need_more : Event::malformed;

  std::string copy;
  std::string_view head = input.substr(0, size);
  if (state_->scan.needs_repair) head = copy = repaired(head);
  input.remove_prefix(size);
  state_->scan = {};
  state_->fields.clear();

  Message& message = state_->message.emplace(state_->fields, state_->name, state_->bodiless);
  error_code error;
  message.put(boost::asio::const_buffer(head.data(), head.size()), error);
  if (error || !message.is_header_done()) return Event::malformed;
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
  while (!message.is_done()) {
    // Beast asserts that it is shown a last chunk again only once that could be whole.
    const bool may_be_last = state_->in_chunk_header && input.starts_with('0');
    const size_t minimum = may_be_last ? sizeof "0\r\n\r\n" - 1 : 1;
    if (input.size() < minimum) return Event::need_more;

    error_code error;
    // Never more than a chunk's header and the trailers may have, however much one read gave.
    const size_t shown = std::min(input.size(), kMaxHeadSize);
    const size_t used = message.put(boost::asio::const_buffer(input.data(), shown), error);
    input.remove_prefix(used);
    state_->in_chunk_header = error == beast_http::error::need_more;
    if (state_->in_chunk_header && input.size() < kMaxHeadSize) return Event::need_more;
    if (error) return Event::malformed;
    if (!message.body.empty()) return Event::body;
    if (used == 0) return Event::need_more;
  }
  return Event::end;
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
  return state_->message->keep_alive();
}

}  // namespace quicedge::http

#include "http/h1/request_parser.h"

#include <boost/beast/http/basic_parser.hpp>

#include "http/fields.h"
#include "http/h1/repair.h"

namespace quicedge::http {
namespace {

namespace beast_http = boost::beast::http;
using BeastText = boost::beast::string_view;
using boost::beast::error_code;
using Event = RequestParser::Event;
using namespace std::string_view_literals;

constexpr size_t kMaxChunkLine = 256;
constexpr size_t kWebSocketKeySize = 24;

// Beast's parser, with callbacks that only record what they are given.
class Head final : public beast_http::basic_parser<true> {
 public:
  explicit Head(Request& request) : request_(request) {
    header_limit(UINT32_MAX);
    body_limit(boost::none);
  }

  // `text` ends with its empty line.
  bool read(std::string_view text) {
    // Beast would join folded lines (RFC 9112 §5.2). It refuses a bare CR or LF itself.
    for (size_t end = 0; (end = text.find('\n', end) + 1) < text.size();) {
      if (text[end] == ' ' || text[end] == '\t') return false;
    }
    request_.fields.reserve(text.size() + 64);
    error_code error;
    return put(boost::asio::const_buffer(text.data(), text.size()), error) == text.size() && !error;
  }

 private:
  void on_request_impl(beast_http::verb, BeastText method, BeastText target, int version,
                       error_code&) override {
    request_.method.assign(method.data(), method.size());
    request_.path.assign(target.data(), target.size());
    request_.http_version = version == 10 ? Version::http10 : Version::http11;
  }
  void on_field_impl(beast_http::field, BeastText name, BeastText value, error_code&) override {
    request_.fields.add_in_lower_case({name.data(), name.size()}, {value.data(), value.size()});
  }

  void on_response_impl(int, BeastText, int, error_code&) override {}
  void on_header_impl(error_code&) override {}
  void on_body_init_impl(const boost::optional<uint64_t>&, error_code&) override {}
  size_t on_body_impl(BeastText, error_code&) override { return 0; }
  void on_chunk_header_impl(uint64_t, BeastText, error_code&) override {}
  size_t on_chunk_body_impl(uint64_t, BeastText, error_code&) override { return 0; }
  void on_finish_impl(error_code&) override {}

  Request& request_;
};

bool is_framing(const Field& field) {
  return field.name == "content-length"sv || field.name == "transfer-encoding"sv;
}

}  // namespace

Event RequestParser::next(std::string_view& input) {
  if (stage_ == Stage::head) return read_head(input);
  if (stage_ == Stage::trailers) return read_trailers(input);
  if (stage_ == Stage::chunk_size || stage_ == Stage::chunk_end) return read_chunk_framing(input);
  if (left_ == 0) {
    stage_ = Stage::head;
    return Event::end;
  }
  body_ = input.substr(0, left_);
  input.remove_prefix(body_.size());
  left_ -= body_.size();
  if (stage_ == Stage::chunk && left_ == 0) stage_ = Stage::chunk_end;
  return body_.empty() ? Event::need_more : Event::body;
}

std::optional<uint64_t> RequestParser::body_left() const {
  return stage_ <= Stage::body ? std::optional(left_) : std::nullopt;
}

// It also ends at an empty line without its CR, so that such a head is refused and not waited for.
size_t RequestParser::find_end(std::string_view input) {
  input = input.substr(0, max_size_);
  for (size_t end; (end = input.find('\n', searched_)) != input.npos; searched_ = end + 1) {
    if (end - searched_ > 1 || (end > searched_ && input[searched_] != '\r')) continue;
    searched_ = 0;
    return end + 1;
  }
  return 0;
}

Event RequestParser::read_head(std::string_view& input) {
  // RFC 9112 §2.2.
  while (searched_ == 0 && input.starts_with("\r\n")) input.remove_prefix(2);
  const size_t size = find_end(input);
  // TLS, sent to a port without it, has no line to wait for.
  const bool is_text = input.empty() || input[0] >= ' ' || input[0] == '\r';
  if (size == 0 && input.size() < max_size_ && is_text) return Event::need_more;

  request_ = {.scheme = "https", .http_version = Version::http11};
  options_ = {};
  trailers_.clear();
  unsigned& refusal = request_.refusal;
  if (size == 0) refusal = is_text ? 431 : 400;
  if (refusal == 0 && !Head(request_).read(input.substr(0, size))) refusal = 400;
  if (refusal == 0 && request_.fields.has_more_than(max_headers_)) refusal = 431;
  if (refusal == 0) refusal = read_target();
  if (refusal == 0) refusal = read_framing();
  if (refusal != 0) return Event::malformed;
  input.remove_prefix(size);
  read_options();
  return Event::head;
}

// RFC 9112 §3.2.
unsigned RequestParser::read_target() {
  const auto hosts = std::ranges::count(request_.fields, "host"sv, &Field::name);
  if (hosts > 1 || (hosts == 0 && request_.http_version == Version::http11)) return 400;
  if (equal_ignoring_case(request_.method, "CONNECT")) return 501;
  request_.authority = request_.fields.find("host").value_or("");

  const std::string_view target = request_.path;
  const size_t scheme = target.find("://");
  if (target.starts_with('/') || scheme == target.npos) return 0;
  const size_t path = std::min(target.find_first_of("/?", scheme + 3), target.size());
  request_.scheme = target.substr(0, scheme);
  request_.authority = target.substr(scheme + 3, path - scheme - 3);
  request_.path =
      (target.substr(path).starts_with('/') ? "" : "/") + std::string(target.substr(path));
  return 0;
}

// RFC 9112 §6.1 and §6.3.
unsigned RequestParser::read_framing() {
  std::optional<Field> framing;
  for (const Field field : request_.fields) {
    if (!is_framing(field)) continue;
    if (framing) return 400;
    framing = field;
  }
  if (framing && framing->name == "transfer-encoding") {
    if (request_.http_version == Version::http10 || !equal_ignoring_case(framing->value, "chunked"))
      return 400;
    stage_ = Stage::chunk_size;
    return 0;
  }
  const auto length = framing ? parse_number(framing->value) : 0;
  if (!length) return 400;
  stage_ = Stage::body;
  left_ = *length;
  request_.ended = left_ == 0;
  return 0;
}

void RequestParser::read_options() {
  Fields& fields = request_.fields;
  std::string connection;
  for (const Field field : fields) {
    if (field.name == "connection"sv) connection.append(field.value) += ',';
  }
  const bool is_http11 = request_.http_version == Version::http11;
  options_.keep_alive =
      !lists(connection, "close") && (is_http11 || lists(connection, "keep-alive"));
  options_.expects_continue = !request_.ended && fields.contains("expect");
  if (connection.empty() && stage_ == Stage::body) return;

  // RFC 6455 §4.2.1.
  if (is_http11 && request_.ended && request_.method == "GET" && lists(connection, "upgrade") &&
      lists(fields.find("upgrade").value_or(""), "websocket") &&
      fields.find("sec-websocket-key").value_or("").size() == kWebSocketKeySize) {
    options_.websocket_key = *fields.find("sec-websocket-key");
    request_.method = "CONNECT";
    request_.protocol = "websocket";
    request_.ended = false;
  }
  // A client cannot have the framing or the host removed by naming them.
  fields.remove_if([&](const Field& field) {
    if (field.name == "te"sv || field.name == "host"sv) return false;
    if (field.name == "content-length"sv) return !request_.protocol.empty();
    return is_hop_by_hop(field.name) || lists(connection, field.name);
  });
}

// RFC 9112 §7.1.
Event RequestParser::read_chunk_framing(std::string_view& input) {
  if (stage_ == Stage::chunk_end) {
    if (!"\r\n"sv.starts_with(input.substr(0, 2))) return Event::malformed;
    if (input.size() < 2) return Event::need_more;
    input.remove_prefix(2);
    stage_ = Stage::chunk_size;
  }
  const size_t end = input.substr(0, kMaxChunkLine).find('\n');
  if (end == input.npos) return input.size() < kMaxChunkLine ? Event::need_more : Event::malformed;
  std::string_view line = input.substr(0, end);
  if (!line.ends_with('\r')) return Event::malformed;
  line.remove_suffix(1);
  // Some servers would let a quoted extension run on over the end of the line.
  const bool is_plain = is_field_value(line) && line.find('\\') == line.npos &&
                        std::ranges::count(line, '"') % 2 == 0 &&
                        line.substr(0, line.find(';')).find_first_of(" \t") == line.npos;
  const auto size = is_plain ? read_chunk_size(line) : std::nullopt;
  if (!size) return Event::malformed;
  input.remove_prefix(end + 1);
  left_ = *size;
  stage_ = left_ > 0 ? Stage::chunk : Stage::trailers;
  return next(input);
}

Event RequestParser::read_trailers(std::string_view& input) {
  const size_t size = find_end(input);
  if (size == 0) return input.size() < max_size_ ? Event::need_more : Event::malformed;
  if (input.substr(0, size) != "\r\n") {
    Request section;
    if (!Head(section).read("GET / HTTP/1.1\r\n" + std::string(input.substr(0, size))) ||
        section.fields.has_more_than(max_headers_) ||
        std::ranges::any_of(section.fields, is_framing)) {
      return Event::malformed;
    }
    trailers_ = std::move(section.fields);
  }
  input.remove_prefix(size);
  stage_ = Stage::head;
  return Event::end;
}

}  // namespace quicedge::http

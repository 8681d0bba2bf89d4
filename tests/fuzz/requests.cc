// From HTTP/3 fields to a backend's bytes. Boost.Beast plays the backend: whatever the client says,
// it must read exactly one request, the same one, and not before the client has ended it.
#include <boost/beast/http/basic_parser.hpp>
#include <map>

#include "balancer/path.h"
#include "http/h1/request_writer.h"
#include "http/request.h"
#include "proxy/forwarded_request.h"
#include "proxy/log_format.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

namespace beast_http = boost::beast::http;
using boost::beast::error_code;
using BeastText = boost::beast::string_view;

constexpr char kEnd = '\xff';  // of a part of the input

class Backend final : public beast_http::basic_parser<true> {
 public:
  explicit Backend(std::string_view input) : rest(input) {
    header_limit(UINT32_MAX);
    body_limit(boost::none);
    for (error_code error; !is_done() && !rest.empty() && !error;) {
      rest.remove_prefix(put(boost::asio::const_buffer(rest.data(), rest.size()), error));
      REQUIRE(!error || error == beast_http::error::need_more);
    }
  }

  std::string_view rest;
  std::string method, target, body;
  std::multimap<std::string, std::string> fields;  // trailers too

 private:
  void on_request_impl(beast_http::verb, BeastText verb, BeastText path, int,
                       error_code&) override {
    method = verb;
    target = path;
  }
  void on_field_impl(beast_http::field, BeastText name, BeastText value, error_code&) override {
    std::string as_cgi_sees_it;
    for (const char c : name) as_cgi_sees_it += c == '_' ? '-' : std::tolower(c);
    fields.emplace(as_cgi_sees_it, value);
  }
  size_t on_body_impl(BeastText data, error_code&) override {
    body += data;
    return data.size();
  }
  size_t on_chunk_body_impl(uint64_t, BeastText data, error_code& error) override {
    return on_body_impl(data, error);
  }
  void on_response_impl(int, BeastText, int, error_code&) override {}
  void on_header_impl(error_code&) override {}
  void on_body_init_impl(const boost::optional<uint64_t>&, error_code&) override {}
  void on_chunk_header_impl(uint64_t, BeastText, error_code&) override {}
  void on_finish_impl(error_code&) override {}
};

http::Fields read_fields(Choices& choices) {
  http::Fields fields;
  for (std::string_view name; !(name = choices.until(kEnd)).empty();) {
    fields.add(name, choices.until(kEnd));
  }
  return fields;
}

void check_path(std::string_view path) {
  const std::string meant = balancer::normalize_path(path);
  REQUIRE(!balancer::is_normal_path(path) || meant == path);
  const auto resolved = balancer::without_dot_segments(path);
  if (!resolved) return;
  REQUIRE(balancer::normalize_path(*resolved) == meant);
  REQUIRE(!balancer::without_dot_segments(*resolved));
}

void check_log(const http::Request& request, bool json) {
  using Format = proxy::AccessLogSettings::Format;
  static base::Calendar calendar;
  const auto line_of = [&](const http::Request& of) {
    std::string line;
    format_log_line(line, json ? Format::json : Format::combined, of, {}, {}, calendar);
    return line;
  };
  const std::string line = line_of(request);
  REQUIRE(line.ends_with('\n') && is_printable_ascii({line.data(), line.size() - 1}));
  size_t quotes = 0;
  for (size_t i = 0; i < line.size(); i += line[i] == '\\' ? 2 : 1) quotes += line[i] == '"';
  REQUIRE(json ? quotes % 2 == 0 : quotes == 6);
}

void check_head(const Backend& backend, const http::Request& request) {
  const auto only = [&](const char* name, std::string_view value) {
    return backend.fields.count(name) == 1 && backend.fields.find(name)->second == value;
  };
  const bool tunnel = !request.protocol.empty();
  REQUIRE(backend.method == (tunnel ? "GET" : request.method) && backend.target == request.path);
  REQUIRE(only("host", request.authority) && only("x-forwarded-for", "192.0.2.1"));
  REQUIRE(only("forwarded", "for=192.0.2.1;proto=https") && only("x-set", "ours"));
  REQUIRE(backend.fields.count("content-length") + backend.fields.count("transfer-encoding") <= 1);
  REQUIRE(backend.fields.count("connection") == tunnel && backend.upgrade() == tunnel);
  REQUIRE(!backend.fields.contains("client-cert") && !backend.fields.contains("x-removed"));
}

// The client's and the socket's doings, in any order.
void check_upload(const http::Request& request, Choices& choices) {
  static const balancer::HeaderEdits edits{{{"x-set", "ours"}}, {"x-removed"}};
  const bool tunnel = !request.protocol.empty();
  http::RequestWriter upload(proxy::ForwardedRequest(request, request.path, edits).head(),
                             tunnel ? "key" : "");
  std::string body, written;
  size_t credit = 0;
  const auto write = [&](size_t most) {
    for (std::string_view next;
         upload.can_begin() && !(next = upload.next()).empty() && most > 0;) {
      next = next.substr(0, most);
      written += next;
      upload.advance(next.size());
      most -= next.size();
    }
    credit += upload.take_credit();
  };

  bool ended = request.ended;
  for (bool honest = true; honest && !ended && !choices.empty();) {
    const uint8_t step = choices.byte();
    if (step == 'w') {
      write(choices.byte());
    } else if (step == 'r') {
      if (!upload.is_replayable()) continue;
      upload.rewind();
      written.clear();
    } else if (step == 'e') {
      const http::Fields fields = read_fields(choices);
      const auto trailers = proxy::forwarded_trailers(fields, edits);
      honest = ended = trailers && upload.end({trailers->data(), trailers->size()});
    } else {
      const bool large = step == 'L' && body.size() < 150'000;
      const std::string data = large ? std::string(40'000, 'x') : std::string(choices.until(kEnd));
      honest = upload.add(data);
      if (honest) body += data;
    }
  }
  write(SIZE_MAX);

  const Backend backend(written);
  REQUIRE(backend.is_done() == (ended || tunnel));
  REQUIRE(credit <= body.size() && body.starts_with(backend.body));
  if (!backend.is_done()) return REQUIRE(credit + upload.discard() == body.size());
  REQUIRE(backend.rest.empty());
  check_head(backend, request);
  if (tunnel) {
    written.clear();
    upload.open_tunnel();
    write(SIZE_MAX);
  }
  REQUIRE((tunnel ? written : backend.body) == body && credit == body.size());
  REQUIRE(upload.is_complete() == ended);
}

void check(Bytes input) {
  Choices choices(input);
  const uint8_t choice = choices.byte();
  http::Request request{.ended = (choice & 1) != 0, .early_data = (choice & 2) != 0};
  static const wire::Endpoint client = path_from().remote;
  request.client = client;
  for (std::string* pseudo :
       {&request.method, &request.scheme, &request.authority, &request.path, &request.protocol}) {
    *pseudo = choices.until(kEnd);
  }
  request.fields = read_fields(choices);
  if ((choice & 4) != 0) check_log(request, (choice & 8) != 0);
  if (http::validate_request(request) != 0 || http::max_forwards(request) == 0U) return;
  if ((choice & 16) != 0) check_path(request.path);
  check_upload(request, choices);
}

Seeds seeds() {
  Seeds all;
  for (std::string seed : {
           "\x15GET|https|example.test:443|/a/../b%2f;c?d||cookie|a=1|cookie|b=2|referer|r||",
           "\x0cPOST|https|[::1]|/||content-length|5|x_forwarded_for|me||dhe|w\x10rdllo|e|",
           "\x02PUT|http|a.|/||trailer|x|content-length|40001|te|trailers||Lwwdx|ex|y|host|z||",
           "\x20GET|https|a|/||host|A|x-set|no|x-removed|1|early-data|1||d0\r\n\r\nGET /|LLe|",
           " CONNECT|https|a|/chat|websocket|sec-websocket-key|k|upgrade|h2c||dframe|e|",
           "\x21OPTIONS|https|a|*||max-forwards|2|expect|100-continue|transfer-encoding|chunked||",
       }) {
    std::ranges::replace(seed, '|', kEnd);
    all.push_back(text(seed));
  }
  return all;
}

const Target kTarget("requests", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

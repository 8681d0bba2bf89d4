#include "proxy/request_head.h"

#include <openssl/base64.h>
#include <openssl/rand.h>
#include <openssl/sha.h>

#include <charconv>

#include "balancer/settings.h"
#include "http/fields.h"

namespace quicedge::proxy {
namespace {

using namespace std::string_view_literals;

std::optional<uint64_t> parse_number(std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc{} || end != text.end() || number > INT64_MAX) return std::nullopt;
  return number;
}

// RFC 3986 §3.2 without userinfo, and without the characters that no DNS name has.
bool is_authority(std::string_view authority) {
  const size_t colon = authority.rfind(':');
  if (colon != std::string_view::npos && !authority.ends_with(']')) {
    const std::string_view port = authority.substr(colon + 1);
    if (!port.empty() && parse_number(port).value_or(UINT64_MAX) > 65'535) return false;
    authority = authority.substr(0, colon);
  }
  if (authority.starts_with('[') && authority.ends_with(']')) {
    return wire::IpAddress::parse(authority.substr(1, authority.size() - 2)).has_value();
  }
  if (authority.ends_with('.')) authority.remove_suffix(1);
  return wire::is_host_name(authority);
}

bool is_target(const http::Request& request) {
  if (request.path == "*"sv) return request.method == "OPTIONS"sv;
  return request.path.starts_with('/') && std::ranges::all_of(request.path, [](unsigned char c) {
           return c > ' ' && c != 0x7f && c != '#';
         });
}

bool is_well_formed(const http::Field& field) {
  return http::is_token(field.name) && http::is_field_value(field.value) &&
         std::ranges::none_of(field.name, [](char c) { return c >= 'A' && c <= 'Z'; });
}

// What only we may say about the client.
bool is_identity(std::string_view name) {
  return name.starts_with("x-forwarded-") || name == "forwarded" || name == "x-real-ip" ||
         name == "client-cert" || name == "client-cert-chain";
}

bool may_pass(std::string_view name, const balancer::HeaderEdits& edits) {
  if (http::is_edited(edits, name)) return false;
  if (name.find('_') != std::string_view::npos) {
    // CGI and its heirs read x_forwarded_for as x-forwarded-for.
    std::string dashed(name);
    std::ranges::replace(dashed, '_', '-');
    return may_pass(dashed, edits);
  }
  return !http::is_hop_by_hop(name) && !is_identity(name) && name != "host" &&
         name != "content-length" && name != "early-data";
}

std::optional<uint64_t> max_forwards(const http::Request& request) {
  if (request.method != "OPTIONS"sv && request.method != "TRACE"sv) return std::nullopt;
  const std::string* value = http::find_field(request.fields, "max-forwards");
  return value != nullptr ? parse_number(*value) : std::nullopt;
}

std::string base64(wire::Bytes bytes) {
  std::string text((bytes.size() + 2) / 3 * 4, '\0');
  // Its final NUL lands on the string's own.
  EVP_EncodeBlock(reinterpret_cast<uint8_t*>(text.data()), bytes.data(), bytes.size());
  return text;
}

template <typename... Parts>
void add_line(std::string& out, const Parts&... parts) {
  (out.append(parts), ...);
  out.append("\r\n");
}

void add_client_fields(std::string& out, const http::Request& request,
                       const balancer::HeaderEdits& edits, bool websocket) {
  std::string cookies;
  const auto forwards = max_forwards(request);
  for (const http::Field& field : request.fields) {
    if (!may_pass(field.name, edits) || (websocket && field.name == "sec-websocket-key"sv))
      continue;
    if (field.name == "cookie"sv) {
      // RFC 9114 §4.2.1.
      if (!cookies.empty() && !field.value.empty()) cookies += "; ";
      cookies += field.value;
    } else if (forwards && field.name == "max-forwards"sv) {
      add_line(out, "max-forwards: ", std::to_string(*forwards - 1));
    } else {
      add_line(out, field.name, ": ", field.value);
    }
  }
  if (!cookies.empty()) add_line(out, "cookie: ", cookies);
}

void add_own_fields(std::string& out, const http::Request& request,
                    const balancer::HeaderEdits& edits) {
  const auto wanted = [&](std::string_view name) { return !http::is_edited(edits, name); };
  const std::string client = request.client.address.to_string();
  if (wanted("x-forwarded-for")) add_line(out, "X-Forwarded-For: ", client);
  if (wanted("x-forwarded-proto")) add_line(out, "X-Forwarded-Proto: https");
  if (wanted("forwarded")) {
    const bool v4 = request.client.address.is_v4();  // RFC 7239 §6
    add_line(out, "Forwarded: for=", v4 ? "" : "\"[", client, v4 ? "" : "]\"", ";proto=https");
  }
  if (wanted("via")) add_line(out, "Via: 3 quicedge");  // RFC 9110 §7.6.3
  if (!request.client_certificate.empty() && wanted("client-cert")) {
    add_line(out, "Client-Cert: :", base64(request.client_certificate), ":");  // RFC 9440 §2.2
  }
  // An earlier hop's mark must stay (RFC 8470 §5.1).
  if (request.early_data || http::find_field(request.fields, "early-data") != nullptr) {
    add_line(out, "Early-Data: 1");
  }
}

}  // namespace

unsigned judge_request(const http::Request& request) {
  if (request.refusal != 0) return request.refusal;
  const bool connect = request.method == "CONNECT"sv;
  if (connect && !http::equal_ignoring_case(request.protocol, "websocket"))
    return 501;  // RFC 9220 §3
  if (!connect && !request.protocol.empty()) return 400;
  // Some servers would take "connect" for CONNECT, and "head" for HEAD.
  for (const std::string_view method : {"CONNECT"sv, "HEAD"sv}) {
    if (request.method != method && http::equal_ignoring_case(request.method, method)) return 400;
  }
  const bool http = http::equal_ignoring_case(request.scheme, "https") ||
                    http::equal_ignoring_case(request.scheme, "http");
  if (!http || !http::is_token(request.method) || !is_target(request)) return 400;
  if (!is_authority(request.authority)) return 400;

  std::optional<uint64_t> length;
  for (const http::Field& field : request.fields) {
    if (!is_well_formed(field)) return 400;
    // RFC 9114 §4.3.1.
    if (field.name == "host"sv && !http::equal_ignoring_case(field.value, request.authority))
      return 400;
    if (field.name != "content-length"sv) continue;
    const auto number = parse_number(field.value);
    if (!number || (length && length != number)) return 400;
    length = number;
  }
  return request.ended && length.value_or(0) > 0 ? 400 : 0;
}

std::optional<uint64_t> declared_length(const http::Request& request) {
  const std::string* value = http::find_field(request.fields, "content-length");
  return value != nullptr ? parse_number(*value) : std::nullopt;
}

bool is_idempotent(std::string_view method) {
  return method == "GET" || method == "HEAD" || method == "PUT" || method == "DELETE" ||
         method == "OPTIONS" || method == "TRACE";
}

bool is_last_hop(const http::Request& request) {
  return max_forwards(request) == 0U;
}

std::string write_request_head(const http::Request& request, std::string_view target,
                               const balancer::HeaderEdits& edits, std::string_view websocket_key) {
  const bool websocket = !websocket_key.empty();
  size_t size = 256 + target.size() + request.authority.size();
  for (const http::Field& field : request.fields)
    size += field.name.size() + field.value.size() + 4;
  std::string out;
  out.reserve(size);

  add_line(out, websocket ? "GET"sv : request.method, " ", target, " HTTP/1.1");
  std::string_view host = request.authority;
  for (const auto& [name, value] : edits.set) {
    if (name == "host"sv) host = value;
  }
  add_line(out, "Host: ", host);
  if (websocket) {
    add_line(out,
             "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: ", websocket_key);
  }
  add_client_fields(out, request, edits, websocket);
  add_own_fields(out, request, edits);
  for (const auto& [name, value] : edits.set) {
    if (name != "host"sv) add_line(out, name, ": ", value);
  }
  return out;
}

std::optional<std::string> write_trailers(const http::Fields& trailers,
                                          const balancer::HeaderEdits& edits) {
  std::string out;
  for (const http::Field& field : trailers) {
    if (!is_well_formed(field)) return std::nullopt;
    if (may_pass(field.name, edits)) add_line(out, field.name, ": ", field.value);
  }
  return out;
}

std::string new_websocket_key() {
  std::array<uint8_t, 16> nonce{};
  RAND_bytes(nonce.data(), nonce.size());
  return base64(nonce);
}

std::string websocket_accept(std::string_view key) {
  const std::string text = std::string(key) + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
  std::array<uint8_t, SHA_DIGEST_LENGTH> digest{};
  SHA1(wire::as_bytes(text).data(), text.size(), digest.data());
  return base64(digest);
}

}  // namespace quicedge::proxy

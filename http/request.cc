#include "http/request.h"

#include "http/fields.h"
#include "wire/host_name.h"

namespace quicedge::http {
namespace {

using namespace std::string_view_literals;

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

bool is_target(const Request& request) {
  if (request.path == "*"sv) return request.method == "OPTIONS"sv;
  return request.path.starts_with('/') && std::ranges::all_of(request.path, [](unsigned char c) {
           return c > ' ' && c != 0x7f && c != '#';
         });
}

}  // namespace

std::string* pseudo_header(Request& request, std::string_view name) {
  if (name == ":method") return &request.method;
  if (name == ":scheme") return &request.scheme;
  if (name == ":authority") return &request.authority;
  if (name == ":path") return &request.path;
  return name == ":protocol" ? &request.protocol : nullptr;
}

bool is_well_formed(const Field& field) {
  return is_field_name(field.name) && is_field_value(field.value);
}

unsigned validate_request(const Request& request) {
  if (request.refusal != 0) return request.refusal;
  const bool connect = request.method == "CONNECT"sv;
  if (connect && request.webtransport == nullptr &&
      !equal_ignoring_case(request.protocol, "websocket"))
    return 501;  // RFC 9220 §3
  if (!connect && !request.protocol.empty()) return 400;
  // Some servers would take "connect" for CONNECT, and "head" for HEAD.
  for (const std::string_view method : {"CONNECT"sv, "HEAD"sv}) {
    if (request.method != method && equal_ignoring_case(request.method, method)) return 400;
  }
  const bool is_http =
      equal_ignoring_case(request.scheme, "https") || equal_ignoring_case(request.scheme, "http");
  if (!is_http || !is_token(request.method) || !is_target(request)) return 400;
  if (!is_authority(request.authority)) return 400;

  std::optional<uint64_t> length;
  for (const Field& field : request.fields) {
    if (!is_well_formed(field)) return 400;
    // RFC 9114 §4.3.1.
    if (field.name == "host"sv && !equal_ignoring_case(field.value, request.authority)) return 400;
    if (field.name != "content-length"sv) continue;
    const auto number = parse_number(field.value);
    if (!number || (length && length != number)) return 400;
    length = number;
  }
  return request.ended && length.value_or(0) > 0 ? 400 : 0;
}

std::optional<uint64_t> declared_length(const Request& request) {
  const auto value = request.fields.find("content-length");
  return value ? parse_number(*value) : std::nullopt;
}

bool is_idempotent(std::string_view method) {
  return method == "GET" || method == "HEAD" || method == "PUT" || method == "DELETE" ||
         method == "OPTIONS" || method == "TRACE";
}

bool seldom_has_body(std::string_view method) {
  return is_idempotent(method) && method != "PUT";
}

std::optional<uint64_t> max_forwards(const Request& request) {
  if (request.method != "OPTIONS"sv && request.method != "TRACE"sv) return std::nullopt;
  const auto value = request.fields.find("max-forwards");
  return value ? parse_number(*value) : std::nullopt;
}

}  // namespace quicedge::http

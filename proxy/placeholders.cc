#include "proxy/placeholders.h"

#include "crypto/certificate.h"
#include "http/fields.h"
#include "wire/host_name.h"

namespace quicedge::proxy {
namespace {

using balancer::Placeholder;

// `made` keeps a value that the request does not have as text.
std::string_view value_of(Placeholder placeholder, const http::Request& request,
                          std::string_view target, std::string& made) {
  const size_t query = std::min(target.find('?'), target.size());
  switch (placeholder) {
    case Placeholder::client_ip: return made = request.client.address.to_string();
    case Placeholder::client_port: return made = std::to_string(request.client.port);
    case Placeholder::client_subject: return made = crypto::subject_of(request.client_certificate);
    case Placeholder::host: return made = wire::canonical_host(request.authority);
    case Placeholder::method: return request.method;
    case Placeholder::path: return target.starts_with('/') ? target.substr(0, query) : "/";
    case Placeholder::protocol: return names_of(request.http_version).protocol;
    case Placeholder::query: return target.substr(query);
    case Placeholder::request_id: return request.id_text();
    case Placeholder::sni: return request.server_name;
    case Placeholder::tls_version: break;
  }
  return request.tls_version;
}

// RFC 3986 §2.1.
template <typename Keeps>
void append_encoded(std::string& out, std::string_view text, Keeps keeps) {
  constexpr std::string_view kDigits = "0123456789ABCDEF";
  while (true) {
    const size_t kept = std::ranges::find_if_not(text, keeps) - text.begin();
    out += text.substr(0, kept);
    if (kept == text.size()) return;
    const auto byte = static_cast<uint8_t>(text[kept]);
    out += {'%', kDigits[byte >> 4], kDigits[byte & 15]};
    text.remove_prefix(kept + 1);
  }
}

bool is_one_of(uint8_t c, std::string_view others) {
  return (c >= '0' && c <= '9') || ((c | 0x20) >= 'a' && (c | 0x20) <= 'z') ||
         others.find(static_cast<char>(c)) != std::string_view::npos;
}

// What stays as it is in a URL, besides letters and digits (RFC 3986 §2.2 and §2.3).
std::string_view punctuation_of(Placeholder placeholder, bool in_query) {
  if (in_query) return "-._~";
  if (placeholder == Placeholder::path || placeholder == Placeholder::query)
    return "-._~%/?:@!$&'()*+,;=[]";
  return placeholder == Placeholder::host ? "-._~:[]" : "-._~";
}

}  // namespace

std::string format_header(const balancer::Template& format, const http::Request& request) {
  std::string out;
  std::string made;
  for (const auto& part : format.parts) {
    if (const auto* literal = std::get_if<std::string>(&part)) {
      out += *literal;
    } else {
      append_encoded(out, value_of(std::get<Placeholder>(part), request, request.path, made),
                     [](uint8_t c) { return c >= ' ' && c < 0x7f; });
    }
  }
  if (const std::string_view value = http::trimmed(out); value.size() < out.size())
    return std::string(value);
  return out;
}

std::string format_location(const balancer::Template& format, const http::Request& request,
                            std::string_view target) {
  std::string out;
  std::string made;
  bool in_query = false;  // one that the operator has begun
  for (const auto& part : format.parts) {
    if (const auto* literal = std::get_if<std::string>(&part)) {
      out += *literal;
      in_query |= literal->find_first_of("?#") != std::string::npos;
      continue;
    }
    const Placeholder placeholder = std::get<Placeholder>(part);
    const std::string_view punctuation = punctuation_of(placeholder, in_query);
    append_encoded(out, value_of(placeholder, request, target, made),
                   [&](uint8_t c) { return is_one_of(c, punctuation); });
  }
  // "//name" is another host (RFC 3986 §4.2), which only the operator may write.
  const auto* first = std::get_if<std::string>(&format.parts.front());
  if (out.starts_with("//") && !(first != nullptr && first->starts_with("//"))) {
    out.erase(1, std::min(out.find_first_not_of('/'), out.size()) - 1);
  }
  return out;
}

}  // namespace quicedge::proxy

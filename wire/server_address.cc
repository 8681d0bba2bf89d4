#include "wire/server_address.h"

#include <charconv>

#include "wire/host_name.h"

namespace quicedge::wire {

std::optional<ServerAddress> ServerAddress::parse(std::string_view text) {
  if (text.starts_with("unix:")) {
    const std::string_view path = text.substr(5);
    if (path.empty() || path.find('\0') != std::string_view::npos) return std::nullopt;
    return ServerAddress{.kind = Kind::unix_socket, .name = std::string(path)};
  }
  if (const auto endpoint = Endpoint::parse(text)) {
    if (endpoint->port == 0) return std::nullopt;
    return ServerAddress{.kind = Kind::ip, .endpoint = *endpoint};
  }

  const size_t colon = text.rfind(':');
  ServerAddress address{.kind = Kind::name, .name = canonical_host(text)};
  if (colon == std::string_view::npos) {
    if (service_domain(address.name).empty() || !is_host_name(address.name)) return std::nullopt;
    return address;
  }
  const auto [end, error] =
      std::from_chars(text.begin() + colon + 1, text.end(), address.endpoint.port);
  if (error != std::errc{} || end != text.end() || address.endpoint.port == 0) return std::nullopt;
  // A name of only digits and dots is a mistyped address, though getaddrinfo() might accept it.
  const bool numeric = address.name.find_first_not_of("0123456789.") == std::string::npos;
  if (numeric || !is_host_name(address.name)) return std::nullopt;
  return address;
}

std::string ServerAddress::to_string() const {
  if (kind == Kind::unix_socket) return "unix:" + name;
  if (kind == Kind::name) {
    return endpoint.port == 0 ? name : name + ":" + std::to_string(endpoint.port);
  }
  return endpoint.to_string();
}

std::string_view service_domain(std::string_view name) {
  constexpr std::string_view kTcp = "._tcp.";
  const std::string_view rest = name.substr(std::min(name.find('.'), name.size()));
  return name.starts_with('_') && rest.starts_with(kTcp) ? rest.substr(kTcp.size()) : "";
}

}  // namespace quicedge::wire

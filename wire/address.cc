#include "wire/address.h"

#include <arpa/inet.h>

#include <charconv>
#include <cstring>

namespace quicedge::wire {

std::optional<IpAddress> IpAddress::parse(std::string_view text) {
  if (text.find('\0') != std::string_view::npos) return std::nullopt;
  const std::string terminated(text);
  std::array<uint8_t, 16> raw{};
  if (inet_pton(AF_INET, terminated.c_str(), raw.data()) == 1) return from(Bytes(raw).first(4));
  if (inet_pton(AF_INET6, terminated.c_str(), raw.data()) == 1) return from(raw);
  return std::nullopt;
}

IpAddress IpAddress::prefix(unsigned bits) const {
  IpAddress masked = *this;
  for (uint8_t& octet : MutableBytes(masked.octets).last(bytes().size())) {
    const unsigned kept = std::min(bits, 8U);
    octet &= static_cast<uint8_t>(0xff00 >> kept);
    bits -= kept;
  }
  return masked;
}

bool IpAddress::can_be_a_peer() const {
  const uint8_t first = bytes()[0];
  if (is_v4()) return first != 0 && first != 127 && first < 224;
  const bool unspecified_or_loopback = prefix(127) == IpAddress{};
  return first != 0xff && !unspecified_or_loopback;
}

std::string IpAddress::to_string() const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  if (!is_v4()) return inet_ntop(AF_INET6, octets.data(), text.data(), text.size());
  // Every proxied request needs this, and inet_ntop() goes through sprintf().
  char* end = text.data();
  for (const uint8_t octet : bytes()) {
    end = std::to_chars(end, end + 3, octet).ptr;
    *end++ = '.';
  }
  return {text.data(), end - 1};
}

std::optional<Endpoint> Endpoint::parse(std::string_view text) {
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return std::nullopt;
  std::string_view host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (bracketed != (host.find(':') != std::string_view::npos)) return std::nullopt;

  uint16_t port = 0;
  const auto [end, error] = std::from_chars(text.begin() + colon + 1, text.end(), port);
  const auto address = IpAddress::parse(host);
  if (error != std::errc{} || end != text.end() || !address) return std::nullopt;
  return Endpoint{*address, port};
}

Endpoint Endpoint::from(const sockaddr& address) {
  if (address.sa_family == AF_INET) {
    const auto& v4 = reinterpret_cast<const sockaddr_in&>(address);
    return {IpAddress::from({reinterpret_cast<const uint8_t*>(&v4.sin_addr), 4}),
            ntohs(v4.sin_port)};
  }
  const auto& v6 = reinterpret_cast<const sockaddr_in6&>(address);
  return {IpAddress::from(v6.sin6_addr.s6_addr), ntohs(v6.sin6_port)};
}

socklen_t Endpoint::to_sockaddr(sockaddr& out) const {
  if (address.is_v4()) {
    sockaddr_in v4{.sin_family = AF_INET, .sin_port = htons(port)};
    std::memcpy(&v4.sin_addr, address.bytes().data(), sizeof v4.sin_addr);
    reinterpret_cast<sockaddr_in&>(out) = v4;
    return sizeof v4;
  }
  sockaddr_in6 v6{.sin6_family = AF_INET6, .sin6_port = htons(port)};
  std::memcpy(&v6.sin6_addr, address.octets.data(), sizeof v6.sin6_addr);
  reinterpret_cast<sockaddr_in6&>(out) = v6;
  return sizeof v6;
}

std::string Endpoint::to_string() const {
  const std::string host = address.is_v4() ? address.to_string() : "[" + address.to_string() + "]";
  return host + ":" + std::to_string(port);
}

std::optional<Prefix> Prefix::parse(std::string_view text) {
  const size_t slash = text.find('/');
  const auto address = IpAddress::parse(text.substr(0, slash));
  if (!address) return std::nullopt;
  const unsigned all = address->bytes().size() * 8;
  unsigned bits = all;
  if (slash != std::string_view::npos) {
    const auto [end, error] = std::from_chars(text.begin() + slash + 1, text.end(), bits);
    if (error != std::errc() || end != text.end() || bits > all) return std::nullopt;
  }
  return Prefix{address->prefix(bits), bits};
}

std::string to_string(const MacAddress& mac) {
  std::string text;
  for (const uint8_t& byte : mac) text += (text.empty() ? "" : ":") + to_hex({&byte, 1});
  return text;
}

}  // namespace quicedge::wire

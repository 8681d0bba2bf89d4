#include "wire/proxy_header.h"

#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::wire {
namespace {

using namespace std::string_view_literals;
using Status = ProxyHeader::Status;

constexpr std::string_view kTextSignature = "PROXY ";
constexpr size_t kMaxTextSize = 107;
constexpr std::string_view kSignature = "\r\n\r\n\0\r\nQUIT\n"sv;
constexpr uint8_t kLocalCommand = 0x20, kProxyCommand = 0x21;

uint8_t family_of(bool v4, ProxiedProtocol protocol) {
  return (v4 ? 0x10 : 0x20) | static_cast<uint8_t>(protocol);
}

// "PROXY TCP4 source destination source-port destination-port"
ProxyHeader read_text(std::string_view text) {
  const size_t end = text.substr(0, kMaxTextSize).find("\r\n");
  if (end == text.npos)
    return {text.size() < kMaxTextSize ? Status::incomplete : Status::malformed};
  std::string_view rest = text.substr(0, end);
  std::array<std::string, 6> words;
  for (std::string& word : words) {
    word = rest.substr(0, rest.find(' '));
    rest.remove_prefix(std::min(word.size() + 1, rest.size()));
  }
  if (words[1] == "UNKNOWN") return {Status::complete, end + 2};
  if ((words[1] != "TCP4" && words[1] != "TCP6") || !rest.empty()) return {};
  const auto endpoint = [&](const std::string& address, const std::string& port) {
    return Endpoint::parse((words[1] == "TCP6" ? "[" + address + "]" : address) + ":" + port);
  };
  const auto client = endpoint(words[2], words[4]);
  return client && endpoint(words[3], words[5]) ? ProxyHeader{Status::complete, end + 2, client}
                                                : ProxyHeader{};
}

ProxyHeader read_binary(Bytes bytes, ProxiedProtocol protocol) {
  Reader header(bytes);
  header.bytes(kSignature.size());
  const uint8_t command = header.u8();
  const uint8_t family = header.u8();
  const size_t length = header.u16();
  if (!header.ok()) return {Status::incomplete};
  const size_t size = kSignature.size() + 4 + length;
  if ((command != kLocalCommand && command != kProxyCommand) || size > ProxyHeader::kMaxSize)
    return {};
  Reader body(header.bytes(length));
  if (!header.ok()) return {Status::incomplete};
  const bool v4 = family == family_of(true, protocol);
  if (command == kLocalCommand || (!v4 && family != family_of(false, protocol)))
    return {Status::complete, size};

  const size_t width = v4 ? 4 : 16;
  const Bytes source = body.bytes(width);
  body.bytes(width);
  const uint16_t port = body.u16();
  body.u16();
  return body.ok() ? ProxyHeader{Status::complete, size, Endpoint{IpAddress::from(source), port}}
                   : ProxyHeader{};
}

}  // namespace

ProxyHeader read_proxy_header(Bytes bytes, ProxiedProtocol protocol) {
  const std::string_view text = as_text(bytes);
  const auto may_be = [&](std::string_view signature) {
    return signature.starts_with(text.substr(0, signature.size()));
  };
  if (may_be(kSignature)) return read_binary(bytes, protocol);
  return protocol == ProxiedProtocol::tcp && may_be(kTextSignature) ? read_text(text)
                                                                    : ProxyHeader{};
}

BinaryProxyHeader::BinaryProxyHeader(const Endpoint& client, const Endpoint& server,
                                     ProxiedProtocol protocol) {
  const bool v4 = client.address.is_v4() && server.address.is_v4();
  const size_t width = v4 ? 4 : 16;
  Writer out(space_);
  out.bytes(as_bytes(kSignature));
  out.u8(kProxyCommand);
  out.u8(family_of(v4, protocol));
  out.u16(2 * width + 4);
  out.bytes(Bytes(client.address.octets).last(width));
  out.bytes(Bytes(server.address.octets).last(width));
  out.u16(client.port);
  out.u16(server.port);
  size_ = out.size();
}

}  // namespace quicedge::wire

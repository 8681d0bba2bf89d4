// Builds first flights by hand, in any layout.
#pragma once

#include "crypto/initial.h"
#include "wire/datagram.h"

namespace quicedge::testing {

using wire::Buffer;
using wire::Bytes;
using wire::Version;

inline Buffer hex(std::string_view text) {
  return wire::from_hex(text).value();
}

inline Buffer operator+(Buffer a, const Buffer& b) {
  a.insert(a.end(), b.begin(), b.end());
  return a;
}

inline Buffer integer(uint64_t value, size_t width) {
  Buffer out(width);
  wire::Writer(out).integer(value, width);
  return out;
}

inline Buffer varint(uint64_t value) {
  Buffer out(wire::varint_size(value));
  wire::Writer(out).varint(value);
  return out;
}

inline Buffer text(std::string_view value) {
  return wire::to_buffer(wire::as_bytes(value));
}

inline Buffer prefixed(size_t width, const Buffer& body) {
  return integer(body.size(), width) + body;
}

inline Buffer extension(uint16_t type, const Buffer& body) {
  return integer(type, 2) + prefixed(2, body);
}

inline Buffer parameter(uint64_t id, const Buffer& value) {
  return varint(id) + varint(value.size()) + value;
}

// The Chosen Version, then the Available Versions.
inline Buffer version_information(const wire::VersionList& versions, uint64_t codepoint = 0x11) {
  Buffer value;
  for (Version version : versions) value = value + integer(static_cast<uint32_t>(version), 4);
  return parameter(codepoint, value);
}

// A ClientHello that a TLS server can answer.
struct Hello {
  std::string name = "example.test";
  std::vector<std::string> alpn = {"h3"};
  std::optional<Buffer> parameters = Buffer{};  // besides those that every client needs
  Buffer scid = hex("5c1d");
  Buffer more_extensions;
  size_t padding = 0;

  Buffer bytes() const {
    Buffer protocols;
    for (const auto& protocol : alpn) protocols = protocols + prefixed(1, text(protocol));
    Buffer all = extension(43, hex("020304")) + extension(10, hex("0002001d")) +
                 extension(13, hex("000404030804")) +
                 extension(51, prefixed(2, hex("001d0020") + Buffer(32, 9)));
    if (!name.empty()) all = all + extension(0, prefixed(2, Buffer{0} + prefixed(2, text(name))));
    if (padding > 0) all = all + extension(21, Buffer(padding));
    if (!alpn.empty()) all = all + extension(16, prefixed(2, protocols));
    if (parameters) {
      all = all + extension(0x39, parameter(0x0f, scid) + parameter(0x09, varint(3)) + *parameters);
    }
    return Buffer{1} + prefixed(3, hex("0303") + Buffer(32, 7) + hex("00000213010100") +
                                       prefixed(2, all + more_extensions));
  }
};

inline Buffer crypto_frame(const Buffer& stream, size_t offset = 0, size_t size = SIZE_MAX) {
  const Buffer part =
      wire::to_buffer(Bytes(stream).subspan(offset, std::min(size, stream.size() - offset)));
  return Buffer{6} + varint(offset) + varint(part.size()) + part;
}

struct Sender {
  Version version = Version::v1;
  Buffer dcid = hex("8394c8f03e515708");
  Buffer scid = hex("5c1d");
  Buffer token;
  std::optional<Buffer> header_dcid;  // where it is not the one that the keys come from
  uint32_t number = 0;
  uint8_t number_size = 4;

  // One Initial, with PADDING frames up to `size` bytes.
  Buffer initial(Buffer frames, size_t size = wire::kMinInitialDatagram) {
    const Buffer& destination = header_dcid ? *header_dcid : dcid;
    const size_t overhead = 7 + destination.size() + scid.size() + wire::varint_size(token.size()) +
                            token.size() + 2 + number_size + crypto::kTagSize;
    if (frames.size() + overhead < size) frames.resize(size - overhead);
    Buffer packet(frames.size() + overhead + 2);
    wire::Writer out(packet);
    crypto::InitialKeys(*wire::find_version(version), dcid, crypto::Side::client)
        .seal({destination, scid, token, number++, number_size}, frames, out);
    packet.resize(out.size());
    return packet;
  }

  // The message in order, `step` bytes to a datagram.
  std::vector<Buffer> flight(const Buffer& message, size_t step = 1100) {
    std::vector<Buffer> datagrams;
    for (size_t at = 0; at < message.size(); at += step) {
      datagrams.push_back(initial(crypto_frame(message, at, step)));
    }
    return datagrams;
  }

  // Not really encrypted: no server can decrypt it before it has the ClientHello.
  Buffer zero_rtt() const {
    return Buffer{wire::find_version(version)->first_byte(wire::PacketType::zero_rtt)} +
           integer(static_cast<uint32_t>(version), 4) + prefixed(1, dcid) + prefixed(1, scid) +
           varint(40) + Buffer(40, 0xee);
  }
};

inline wire::Path path_from(std::string_view client = "192.0.2.1:50000") {
  return {*wire::Endpoint::parse("192.0.2.10:443"), *wire::Endpoint::parse(client)};
}

}  // namespace quicedge::testing

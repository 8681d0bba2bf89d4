// QUIC packet headers, as far as they can be read without keys. All views point into the input.
#pragma once

#include "wire/reader.h"
#include "wire/version.h"

namespace quicedge::wire {

inline constexpr uint8_t kLongHeaderBit = 0x80;
inline constexpr uint8_t kFixedBit = 0x40;

constexpr bool is_long_header(uint8_t first_byte) {
  return (first_byte & kLongHeaderBit) != 0;
}

// The version-independent fields of a long header (RFC 8999 §5.1). The IDs have 0 to 255 bytes.
struct Invariants {
  uint8_t first_byte = 0;
  Version version{};
  Bytes dcid;
  Bytes scid;
  Bytes rest;
};

inline std::optional<Invariants> read_invariants(Bytes packet) {
  Reader reader(packet);
  const Invariants header{.first_byte = reader.u8(),
                          .version = Version{reader.u32()},
                          .dcid = reader.prefixed8(),
                          .scid = reader.prefixed8(),
                          .rest = reader.rest()};
  if (!reader.ok() || !is_long_header(header.first_byte)) return std::nullopt;
  return header;
}

// A long-header packet of a supported version (RFC 9000 §17.2).
struct LongPacket {
  const VersionSpec* spec = nullptr;
  PacketType type{};
  Bytes dcid;
  Bytes scid;
  Bytes token;               // Initial only
  Bytes bytes;               // the entire packet, without any coalesced after it
  size_t number_offset = 0;  // of the protected packet number within `bytes`
};

// Reads the first packet in `datagram`. A Retry packet extends to the end of the datagram.
std::optional<LongPacket> read_long_packet(Bytes datagram);

// RFC 9000 §20.1, RFC 9001 §4.8 and RFC 9368 §10.2.
enum class TransportError : uint64_t {
  no_error = 0x00,
  internal_error = 0x01,
  connection_refused = 0x02,
  frame_encoding_error = 0x07,
  transport_parameter_error = 0x08,
  protocol_violation = 0x0a,
  invalid_token = 0x0b,
  crypto_buffer_exceeded = 0x0d,
  version_negotiation_error = 0x11,
  draft_version_negotiation_error = 0x53f8,
  tls_unexpected_message = 0x100 + 10,
  tls_decode_error = 0x100 + 50,
  tls_missing_extension = 0x100 + 109,
  tls_unrecognized_name = 0x100 + 112,
  tls_no_application_protocol = 0x100 + 120,
};

}  // namespace quicedge::wire

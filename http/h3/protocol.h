// The numbers of HTTP/3 (RFC 9114), QPACK (RFC 9204) and their extensions.
#pragma once

#include <cstdint>

namespace quicedge::http::h3 {

enum class FrameType : uint64_t {
  data = 0x00,
  headers = 0x01,
  cancel_push = 0x03,
  settings = 0x04,
  push_promise = 0x05,
  goaway = 0x07,
  max_push_id = 0x0d,
  priority_update = 0xf0700,  // RFC 9218 §7.2
  push_priority_update = 0xf0701,
};

// Whether a frame of this type may be skipped wherever it stands (RFC 9114 §9). HTTP/2's own types
// may not (§7.2.8).
constexpr bool is_unknown(FrameType type) {
  return static_cast<uint64_t>(type) > 0x09 && type != FrameType::max_push_id &&
         type != FrameType::priority_update && type != FrameType::push_priority_update;
}

enum class StreamType : uint64_t { control = 0, push = 1, qpack_encoder = 2, qpack_decoder = 3 };

// A WebTransport stream begins with one of these, and then the ID of its session.
constexpr uint64_t webtransport_signal(bool bidirectional) {
  return bidirectional ? 0x41 : 0x54;
}

enum class Setting : uint64_t {
  qpack_max_table_capacity = 0x01,
  max_field_section_size = 0x06,
  qpack_blocked_streams = 0x07,
  enable_connect_protocol = 0x08,  // RFC 9220 §5
  h3_datagram = 0x33,              // RFC 9297 §2.1.1
  // draft-ietf-webtrans-http3 has changed this setting twice, and browsers speak all three.
  webtransport_draft02 = 0x2b603742,
  webtransport_draft07 = 0xc671706a,
  webtransport_draft13 = 0x14e9cd29,
};

// RFC 9114 §8.1 and RFC 9204 §6.
enum Error : uint32_t {
  kDatagramError = 0x33,  // RFC 9297 §2.1
  kNoError = 0x100,
  kGeneralProtocolError = 0x101,
  kInternalError = 0x102,
  kStreamCreationError = 0x103,
  kClosedCriticalStream = 0x104,
  kFrameUnexpected = 0x105,
  kFrameError = 0x106,
  kExcessiveLoad = 0x107,
  kIdError = 0x108,
  kSettingsError = 0x109,
  kMissingSettings = 0x10a,
  kRequestRejected = 0x10b,
  kRequestCancelled = 0x10c,
  kRequestIncomplete = 0x10d,
  kMessageError = 0x10e,
  kDecompressionFailed = 0x200,
  kEncoderStreamError = 0x201,
  kDecoderStreamError = 0x202,
  // draft-ietf-webtrans-http3.
  kSessionGone = 0x170d7b68,
  kBufferedStreamRejected = 0x3994bd84,
};

// What a peer's SETTINGS frame allows.
struct PeerSettings {
  bool extended_connect = false;
  bool datagrams = false;
  bool webtransport = false;
};

enum class Role : uint8_t { client, server };

}  // namespace quicedge::http::h3

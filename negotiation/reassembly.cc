#include "negotiation/reassembly.h"

#include <cstring>

#include "wire/reader.h"

namespace quicedge::negotiation {
namespace {

using wire::TransportError;

// The frames that an Initial may hold (RFC 9000 §12.4).
enum Frame : uint8_t {
  kPadding = 0x00,
  kPing = 0x01,
  kAck = 0x02,
  kAckEcn = 0x03,
  kCrypto = 0x06,
  kClose = 0x1c
};

constexpr size_t kMessageHeaderSize = 4;
constexpr Refusal kTooLarge{TransportError::crypto_buffer_exceeded,
                            "the ClientHello has over 16 KiB"};

size_t leading_zeros(wire::Bytes bytes) {
  static constexpr std::array<uint8_t, 32> kZeros{};
  size_t count = 0;
  while (bytes.size() - count >= kZeros.size() &&
         std::memcmp(&bytes[count], kZeros.data(), kZeros.size()) == 0) {
    count += kZeros.size();
  }
  while (count < bytes.size() && bytes[count] == 0) ++count;
  return count;
}

void skip_ack(wire::Reader& reader, bool with_ecn) {
  reader.varint();  // largest acknowledged
  reader.varint();  // delay
  uint64_t fields = 2 * reader.varint() + (with_ecn ? 4 : 1);
  while (fields-- > 0 && reader.ok()) reader.varint();
}

}  // namespace

std::optional<Refusal> Reassembly::add_frames(wire::Bytes frames) {
  if (frames.empty()) return Refusal{TransportError::protocol_violation, "an Initial is empty"};
  wire::Reader reader(frames);
  bool has_ping = false;
  bool has_crypto = false;
  while (!reader.empty()) {
    switch (const uint64_t type = reader.varint()) {
      case kPadding: reader.bytes(leading_zeros(reader.rest())); break;
      case kPing: has_ping = true; break;
      case kAck:
      case kAckEcn: skip_ack(reader, type == kAckEcn); break;
      case kCrypto: {
        const uint64_t offset = reader.varint();
        const wire::Bytes data = reader.prefixed_varint();
        if (auto refusal = add(offset, data)) return refusal;
        has_crypto = true;
        break;
      }
      case kClose: abandoned_ = true; return std::nullopt;
      default:
        return Refusal{TransportError::protocol_violation, "a frame is not allowed in an Initial"};
    }
  }
  probed_ = has_ping && !has_crypto;
  if (!reader.ok()) return Refusal{TransportError::frame_encoding_error, "a frame is cut short"};
  if (contiguous_ >= kMessageHeaderSize && message_size() > kMaxSize) return kTooLarge;
  return std::nullopt;
}

std::optional<Refusal> Reassembly::add(uint64_t offset, wire::Bytes data) {
  if (data.empty()) return std::nullopt;
  const uint64_t end = offset + data.size();
  if (end > kMaxSize) return kTooLarge;
  if (offset == data_.size() && present_.empty()) {
    data_.insert(data_.end(), data.begin(), data.end());
    contiguous_ = end;
    return std::nullopt;
  }

  present_.resize(data_.size(), 0xff);
  data_.resize(std::max<size_t>(end, data_.size()));
  present_.resize(data_.size(), 0);
  // RFC 9000 §2.2. If overlaps could differ, TLS and the router might see different ClientHellos.
  uint8_t differences = 0;
  for (size_t i = 0; i < data.size(); ++i) {
    differences |= (data_[offset + i] ^ data[i]) & present_[offset + i];
  }
  if (differences != 0) {
    return Refusal{TransportError::protocol_violation, "CRYPTO frames contradict each other"};
  }
  wire::move_bytes(data, &data_[offset]);
  std::fill_n(&present_[offset], data.size(), 0xff);
  contiguous_ = std::min(wire::as_text(present_).find('\0', contiguous_), present_.size());
  return std::nullopt;
}

size_t Reassembly::message_size() const {
  return kMessageHeaderSize + wire::Reader(wire::Bytes(data_).subspan(1)).u24();
}

std::optional<wire::Bytes> Reassembly::message() const {
  if (contiguous_ < kMessageHeaderSize || contiguous_ < message_size()) return std::nullopt;
  return wire::Bytes(data_).first(message_size());
}

void erase_acknowledgements(wire::MutableBytes frames) {
  for (wire::Reader reader(frames); !reader.empty();) {
    const size_t left = reader.rest().size();
    const uint64_t type = reader.varint();
    if (type == kCrypto) {
      reader.varint();
      reader.prefixed_varint();
    } else if (type == kAck || type == kAckEcn) {
      skip_ack(reader, type == kAckEcn);
      if (reader.ok()) std::ranges::fill(frames.last(left).first(left - reader.rest().size()), 0);
    } else if (type != kPadding && type != kPing) {
      return;
    }
  }
}

}  // namespace quicedge::negotiation

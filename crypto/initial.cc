#include "crypto/initial.h"

#include <deque>

#include "crypto/check.h"
#include "wire/reader.h"

namespace quicedge::crypto {
namespace {

constexpr size_t kMaxNumberSize = 4;
constexpr uint8_t kProtectedBits = 0x0f;

// RFC 9000 §A.3.
uint64_t expand_number(uint64_t truncated, size_t size, uint64_t expected) {
  const uint64_t window = uint64_t{1} << (8 * size);
  const uint64_t candidate = (expected & ~(window - 1)) | truncated;
  if (candidate + window / 2 <= expected) return candidate + window;
  if (candidate > expected + window / 2 && candidate >= window) return candidate - window;
  return candidate;
}

const PublicAead& retry_aead(const wire::VersionSpec& spec) {
  static const std::deque<PublicAead> ciphers = [] {
    std::deque<PublicAead> all;
    for (const auto& row : wire::kVersions) all.emplace_back(row.retry_key);
    return all;
  }();
  return ciphers[wire::index_of(spec)];
}

}  // namespace

InitialKeys::InitialKeys(const wire::VersionSpec& spec, const KeyMaterial& keys)
    : spec_(spec), aead_(keys.key()), iv_(keys.iv) {
  wire::move_bytes(keys.hp().first(protection_key_.size()), protection_key_.data());
}

HeaderProtection::Mask InitialKeys::mask(wire::Bytes packet, size_t number_offset) const {
  const auto sample = packet.subspan(number_offset + kMaxNumberSize).first<kSampleSize>();
  const auto usable = kernels::VectorGcm::kernels();
  if (usable.empty()) return HeaderProtection(Suite::aes128_gcm, protection_key_).mask(sample);
  const auto block = usable.front().encrypt_once(protection_key_, sample);
  return {block[0], block[1], block[2], block[3], block[4]};
}

Nonce InitialKeys::nonce(uint64_t number) const {
  Nonce nonce = iv_;
  wire::Writer(std::span(nonce).last<8>())
      .u64(wire::Reader(std::span(iv_).last<8>()).u64() ^ number);
  return nonce;
}

std::optional<OpenedInitial> InitialKeys::open(const wire::LongPacket& packet, uint64_t expected,
                                               wire::MutableBytes scratch) const {
  const size_t offset = packet.number_offset;
  if (packet.bytes.size() < offset + kMaxNumberSize + kSampleSize ||
      packet.bytes.size() > scratch.size()) {
    return std::nullopt;
  }
  const auto mask = this->mask(packet.bytes, offset);
  wire::move_bytes(packet.bytes.first(offset + kMaxNumberSize), scratch.data());
  scratch[0] ^= mask[0] & kProtectedBits;
  const size_t number_size = (scratch[0] & 3) + 1;
  uint64_t truncated = 0;
  for (size_t i = 0; i < number_size; ++i) {
    scratch[offset + i] ^= mask[1 + i];
    truncated = truncated << 8 | scratch[offset + i];
  }

  const uint64_t number = expand_number(truncated, number_size, expected);
  const size_t header_size = offset + number_size;
  const wire::Bytes ciphertext = packet.bytes.subspan(header_size);
  if (!aead_.open(nonce(number), scratch.first(header_size), ciphertext, &scratch[header_size])) {
    return std::nullopt;
  }
  return OpenedInitial{scratch[0], number,
                       scratch.subspan(header_size, ciphertext.size() - kTagSize)};
}

void InitialKeys::seal(const InitialHeader& header, wire::Bytes frames, wire::Writer& out) const {
  must(header.number_size + frames.size() >= kMaxNumberSize);
  const size_t start = out.size();
  out.u8(spec_.first_byte(wire::PacketType::initial) | (header.number_size - 1));
  out.u32(static_cast<uint32_t>(spec_.version));
  out.prefixed8(header.dcid);
  out.prefixed8(header.scid);
  out.prefixed_varint(header.token);
  const size_t length = header.number_size + frames.size() + kTagSize;
  out.varint(length, std::max<size_t>(wire::varint_size(length), 2));
  const size_t offset = out.size() - start;
  out.integer(header.number, header.number_size);
  const wire::MutableBytes body = out.claim(frames.size() + kTagSize);
  if (!out.ok()) return;

  const wire::MutableBytes packet = out.written().subspan(start);
  aead_.seal(nonce(header.number), packet.first(offset + header.number_size), frames, body.data());
  const auto mask = this->mask(packet, offset);
  packet[0] ^= mask[0] & kProtectedBits;
  for (size_t i = 0; i < header.number_size; ++i) packet[offset + i] ^= mask[1 + i];
}

void write_retry_tag(const wire::VersionSpec& spec, wire::Bytes pseudo_packet, uint8_t* out) {
  retry_aead(spec).seal(spec.retry_nonce, pseudo_packet, {}, out);
}

void append_retry_tag(const wire::VersionSpec& spec, wire::Bytes original_dcid,
                      wire::Writer& packet) {
  std::array<uint8_t, 256> space;
  wire::Writer pseudo_packet(space);
  pseudo_packet.prefixed8(original_dcid);
  pseudo_packet.bytes(packet.written());
  must(pseudo_packet.ok());
  const wire::MutableBytes tag = packet.claim(kTagSize);
  if (packet.ok()) write_retry_tag(spec, pseudo_packet.written(), tag.data());
}

}  // namespace quicedge::crypto

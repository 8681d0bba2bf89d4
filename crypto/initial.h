// Initial and Retry packets, whose keys anyone can derive (RFC 9001 §5.2 and §5.8).
#pragma once

#include "crypto/key_schedule.h"
#include "crypto/public_aead.h"
#include "wire/header.h"
#include "wire/writer.h"

namespace quicedge::crypto {

struct OpenedInitial {
  uint8_t first_byte = 0;  // with header protection removed
  uint64_t number = 0;
  wire::Bytes frames;
};

struct InitialHeader {
  wire::Bytes dcid;
  wire::Bytes scid;
  wire::Bytes token;
  uint32_t number = 0;
  uint8_t number_size = 4;
};

// Packet protection for the Initial packets of one side.
class InitialKeys {
 public:
  InitialKeys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender)
      : InitialKeys(spec, derive_initial_keys(spec, dcid, sender)) {}

  // Decrypts into `scratch`, leaving the packet unchanged. `expected` is one more than the largest
  // packet number so far. Null if the packet does not decrypt.
  std::optional<OpenedInitial> open(const wire::LongPacket& packet, uint64_t expected,
                                    wire::MutableBytes scratch) const;

  // Appends a complete, encrypted packet. The packet number and the frames must total at least 4
  // bytes, for the header protection sample.
  void seal(const InitialHeader& header, wire::Bytes frames, wire::Writer& out) const;

 private:
  InitialKeys(const wire::VersionSpec& spec, const KeyMaterial& keys);
  Nonce nonce(uint64_t number) const;
  HeaderProtection::Mask mask(wire::Bytes packet, size_t number_offset) const;

  const wire::VersionSpec& spec_;
  PublicAead aead_;
  std::array<uint8_t, 16> protection_key_;
  Nonce iv_;
};

// Writes the Retry Integrity Tag of a Retry Pseudo-Packet.
void write_retry_tag(const wire::VersionSpec& spec, wire::Bytes pseudo_packet, uint8_t* out);
// Appends the Retry Integrity Tag to the Retry packet in `packet`.
void append_retry_tag(const wire::VersionSpec& spec, wire::Bytes original_dcid,
                      wire::Writer& packet);

}  // namespace quicedge::crypto

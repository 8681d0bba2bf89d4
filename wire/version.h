// The table of QUIC versions. A new version is one more row of kVersions.
#pragma once

#include <array>

#include "wire/bytes.h"

namespace quicedge::wire {

enum class Version : uint32_t {
  negotiation = 0,  // marks a Version Negotiation packet
  v1 = 0x00000001,
  v2 = 0x6b3343cf,
};

using VersionList = std::vector<Version>;

enum class PacketType : uint8_t { initial, zero_rtt, handshake, retry };

struct VersionSpec {
  Version version;
  std::string_view name;
  std::array<PacketType, 4> types;  // by the value of a long header's two type bits
  std::string_view label_prefix;    // of the HKDF labels "key", "iv", "hp" and "ku"
  std::array<uint8_t, 20> initial_salt;
  std::array<uint8_t, 16> retry_key;
  std::array<uint8_t, 12> retry_nonce;
  // The compatible versions that a first flight of this one can be converted to. Compatibility is
  // directional, and never assumed (RFC 9368 §2.2). Unused entries are zero.
  std::array<Version, 4> converts_to;

  // The first byte of a long header, its four low bits clear.
  constexpr uint8_t first_byte(PacketType type) const {
    return static_cast<uint8_t>(0xc0 | (std::ranges::find(types, type) - types.begin()) << 4);
  }
  constexpr PacketType type_of(uint8_t first) const { return types[first >> 4 & 3]; }
};

inline constexpr std::array kVersions = {
    // RFC 9000 §17.2, RFC 9001 §5.2 and §5.8.
    VersionSpec{
        .version = Version::v1,
        .name = "v1",
        .types = {PacketType::initial, PacketType::zero_rtt, PacketType::handshake,
                  PacketType::retry},
        .label_prefix = "quic ",
        .initial_salt = {0x38, 0x76, 0x2c, 0xf7, 0xf5, 0x59, 0x34, 0xb3, 0x4d, 0x17,
                         0x9a, 0xe6, 0xa4, 0xc8, 0x0c, 0xad, 0xcc, 0xbb, 0x7f, 0x0a},
        .retry_key = {0xbe, 0x0c, 0x69, 0x0b, 0x9f, 0x66, 0x57, 0x5a, 0x1d, 0x76, 0x6b, 0x54, 0xe3,
                      0x68, 0xc8, 0x4e},
        .retry_nonce = {0x46, 0x15, 0x99, 0xd3, 0x5d, 0x63, 0x2b, 0xf2, 0x23, 0x98, 0x25, 0xbb},
        .converts_to = {Version::v2},
    },
    // RFC 9369 §3 and §4.
    VersionSpec{
        .version = Version::v2,
        .name = "v2",
        .types = {PacketType::retry, PacketType::initial, PacketType::zero_rtt,
                  PacketType::handshake},
        .label_prefix = "quicv2 ",
        .initial_salt = {0x0d, 0xed, 0xe3, 0xde, 0xf7, 0x00, 0xa6, 0xdb, 0x81, 0x93,
                         0x81, 0xbe, 0x6e, 0x26, 0x9d, 0xcb, 0xf9, 0xbd, 0x2e, 0xd9},
        .retry_key = {0x8f, 0xb4, 0xb0, 0x1b, 0x56, 0xac, 0x48, 0xe2, 0x60, 0xfb, 0xcb, 0xce, 0xad,
                      0x7c, 0xcc, 0x92},
        .retry_nonce = {0xd8, 0x69, 0x69, 0xbc, 0x2d, 0x7c, 0x6d, 0x99, 0x90, 0xef, 0xb0, 0x4a},
        .converts_to = {Version::v1},
    },
};

// The row of a supported version, or null.
constexpr const VersionSpec* find_version(Version version) {
  for (const VersionSpec& spec : kVersions) {
    if (spec.version == version) return &spec;
  }
  return nullptr;
}

constexpr size_t index_of(const VersionSpec& spec) {
  return static_cast<size_t>(&spec - kVersions.data());
}

constexpr bool contains(std::span<const Version> versions, Version version) {
  return std::ranges::find(versions, version) != versions.end();
}

// Whether a first flight in `from` can be served in `to`. True of a version and itself.
constexpr bool is_compatible(const VersionSpec& from, Version to) {
  return to == from.version || (to != Version::negotiation && contains(from.converts_to, to));
}

// RFC 9000 §15: versions of the form 0x?a?a?a?a exist to exercise negotiation.
constexpr bool is_reserved(Version version) {
  return (static_cast<uint32_t>(version) & 0x0f0f0f0f) == 0x0a0a0a0a;
}

constexpr Version reserved_version(uint32_t entropy) {
  return Version{(entropy & 0xf0f0f0f0) | 0x0a0a0a0a};
}

// "0x6b3343cf".
std::string to_hex(Version version);
// "v2" for a version in the table, else as to_hex().
std::string to_string(Version version);
// "v2, v1", or "none".
std::string to_string(std::span<const Version> versions);
// A name from the table in any letter case, with or without its "v"; or "0x" and hex digits.
std::optional<Version> parse_version(std::string_view text);

}  // namespace quicedge::wire

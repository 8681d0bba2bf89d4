// Every HMAC here has one block of message, so the schedule is 14 compressions. The salt's pads and
// the labels' blocks are prepared once, and those that do not depend on each other run side by
// side, which makes 8 steps.
#include "crypto/kernels/initial_sha.h"

#include <cpuid.h>
#include <immintrin.h>

#include <cstring>

#define QUICEDGE_SHA [[gnu::target("sha,sse4.1")]]

namespace quicedge::crypto::kernels {
namespace {

// FIPS 180-4 §4.2.2.
alignas(16) constexpr uint32_t kRoundConstants[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2};

// In the order that the instructions require.
struct State {
  __m128i abef, cdgh;
};
// Words, already converted from big-endian.
struct Block {
  __m128i words[4];
};
struct Digest {
  __m128i words[2];
};
// An HMAC key: the states after its two pads.
struct Key {
  State inner, outer;
};

QUICEDGE_SHA __m128i swap_words(__m128i words) {
  return _mm_shuffle_epi8(words, _mm_set_epi64x(0x0c0d0e0f08090a0b, 0x0405060700010203));
}

QUICEDGE_SHA __m128i load(const void* at) {
  return _mm_loadu_si128(static_cast<const __m128i*>(at));
}

template <size_t kLanes>
QUICEDGE_SHA [[gnu::always_inline]] inline void compress(State (&states)[kLanes],
                                                         Block (&blocks)[kLanes]) {
  State now[kLanes];
  std::copy_n(states, kLanes, now);
#pragma GCC unroll 16
  for (size_t round = 0; round < 16; ++round) {
#pragma GCC unroll 3
    for (size_t lane = 0; lane < kLanes; ++lane) {
      auto& w = blocks[lane].words;
      if (round >= 4) {
        const __m128i part =
            _mm_add_epi32(_mm_sha256msg1_epu32(w[round % 4], w[(round + 1) % 4]),
                          _mm_alignr_epi8(w[(round + 3) % 4], w[(round + 2) % 4], 4));
        w[round % 4] = _mm_sha256msg2_epu32(part, w[(round + 3) % 4]);
      }
      const __m128i sum = _mm_add_epi32(w[round % 4], load(&kRoundConstants[4 * round]));
      auto& [abef, cdgh] = now[lane];
      cdgh = _mm_sha256rnds2_epu32(cdgh, abef, sum);
      abef = _mm_sha256rnds2_epu32(abef, cdgh, _mm_shuffle_epi32(sum, 0x0e));
    }
  }
  for (size_t lane = 0; lane < kLanes; ++lane) {
    states[lane] = {_mm_add_epi32(states[lane].abef, now[lane].abef),
                    _mm_add_epi32(states[lane].cdgh, now[lane].cdgh)};
  }
}

QUICEDGE_SHA Digest digest_of(const State& state) {
  return {_mm_shuffle_epi32(_mm_unpackhi_epi64(state.cdgh, state.abef), 0x1b),
          _mm_shuffle_epi32(_mm_unpacklo_epi64(state.cdgh, state.abef), 0x1b)};
}

QUICEDGE_SHA Key make_key(const Digest& secret) {
  const State start = {_mm_set_epi64x(0x6a09e667bb67ae85, 0x510e527f9b05688c),
                       _mm_set_epi64x(0x3c6ef372a54ff53a, 0x1f83d9ab5be0cd19)};
  State states[2] = {start, start};
  Block pads[2];
  for (size_t i = 0; i < 2; ++i) {
    const __m128i pad = _mm_set1_epi8(i == 0 ? 0x36 : 0x5c);
    pads[i] = {_mm_xor_si128(secret.words[0], pad), _mm_xor_si128(secret.words[1], pad), pad, pad};
  }
  compress(states, pads);
  return {states[0], states[1]};
}

// A message of under 56 bytes with its padding, as the block that follows a pad.
QUICEDGE_SHA Block last_block(wire::Bytes message) {
  uint8_t bytes[64] = {};
  wire::move_bytes(message, bytes);
  bytes[message.size()] = 0x80;
  Block block;
  for (size_t i = 0; i < 4; ++i) block.words[i] = swap_words(load(&bytes[16 * i]));
  block.words[3] = _mm_insert_epi32(block.words[3], static_cast<int>(8 * (64 + message.size())), 3);
  return block;
}

template <size_t kLanes>
QUICEDGE_SHA std::array<Digest, kLanes> hmac(const Key& key, const Block* messages) {
  State states[kLanes];
  Block blocks[kLanes];
  std::fill_n(states, kLanes, key.inner);
  std::copy_n(messages, kLanes, blocks);
  compress(states, blocks);
  for (size_t lane = 0; lane < kLanes; ++lane) {
    const Digest inner = digest_of(states[lane]);
    blocks[lane] = {inner.words[0], inner.words[1], _mm_set_epi32(0, 0, 0, INT32_MIN),
                    _mm_set_epi32(8 * (64 + 32), 0, 0, 0)};
    states[lane] = key.outer;
  }
  compress(states, blocks);
  std::array<Digest, kLanes> digests;
  for (size_t lane = 0; lane < kLanes; ++lane) digests[lane] = digest_of(states[lane]);
  return digests;
}

// The first and only message of HKDF-Expand-Label.
Block label_block(std::string_view prefix, std::string_view label, size_t size) {
  std::array<uint8_t, 55> space;
  wire::Writer message(space);
  write_hkdf_label(prefix, label, size, message);
  message.u8(1);
  return last_block(message.written());
}

struct Prepared {
  Key salt;
  Block sides[2];
  Block keys[3];
};

QUICEDGE_SHA std::array<Prepared, wire::kVersions.size()> prepare() {
  std::array<Prepared, wire::kVersions.size()> all;
  for (const wire::VersionSpec& spec : wire::kVersions) {
    uint8_t salt[32] = {};
    std::ranges::copy(spec.initial_salt, salt);
    const std::string_view prefix = spec.label_prefix;
    all[index_of(spec)] = {make_key({swap_words(load(salt)), swap_words(load(salt + 16))}),
                           {label_block("", "client in", 32), label_block("", "server in", 32)},
                           {label_block(prefix, "key", 16), label_block(prefix, "hp", 16),
                            label_block(prefix, "iv", 12)}};
  }
  return all;
}

QUICEDGE_SHA void store(const Digest& digest, uint8_t* out, size_t size) {
  const __m128i bytes = swap_words(digest.words[0]);
  std::memcpy(out, &bytes, size);
}

QUICEDGE_SHA KeyMaterial derive(const Prepared& prepared, wire::Bytes dcid, Side sender) {
  const Block id = last_block(dcid);
  const Key initial = make_key(hmac<1>(prepared.salt, &id)[0]);
  const Key side = make_key(hmac<1>(initial, &prepared.sides[sender == Side::server ? 1 : 0])[0]);
  const auto [key, hp, iv] = hmac<3>(side, prepared.keys);

  KeyMaterial keys{.suite = Suite::aes128_gcm};
  store(key, keys.key_space.data(), 16);
  store(hp, keys.hp_space.data(), 16);
  store(iv, keys.iv.data(), keys.iv.size());
  return keys;
}

}  // namespace

bool has_sha_extensions() {
  static const bool present = [] {
    unsigned a = 0, b = 0, c = 0, d = 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) != 0 && (b & bit_SHA) != 0;
  }();
  return present;
}

KeyMaterial derive_initial_keys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender) {
  static const auto prepared = prepare();
  return derive(prepared[index_of(spec)], dcid, sender);
}

}  // namespace quicedge::crypto::kernels

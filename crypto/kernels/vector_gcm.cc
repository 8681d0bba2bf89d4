// GHASH is computed as POLYVAL on reversed bytes (RFC 8452, Appendix A), 16 blocks to a reduction.
#include "crypto/kernels/vector_gcm.h"

// GCC 12 warns of the undefined vectors within its own intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop

#include <cstring>

#define QUICEDGE_VAES [[gnu::target("avx512f,avx512bw,avx512vl,bmi2,aes,pclmul,vaes,vpclmulqdq")]]

namespace quicedge::crypto::kernels {
namespace {

using Schedule = VectorGcm::Schedule;

constexpr size_t kVector = 64;
constexpr size_t kStride = 4 * kVector;
constexpr auto kPolynomial = static_cast<int64_t>(0xc200000000000000);

QUICEDGE_VAES __m128i load(const void* at) {
  return _mm_loadu_si128(static_cast<const __m128i*>(at));
}

QUICEDGE_VAES __m512i reverse(__m512i blocks) {
  return _mm512_shuffle_epi8(
      blocks, _mm512_broadcast_i32x4(_mm_set_epi64x(0x0001020304050607, 0x08090a0b0c0d0e0f)));
}

QUICEDGE_VAES __mmask64 first_bytes(size_t count) {
  return _bzhi_u64(UINT64_MAX, std::min(count, kVector));
}

// A sum of products in each of four lanes, not yet reduced.
struct Products {
  __m512i low, middle, high;
};

QUICEDGE_VAES void multiply_add(Products& sum, __m512i a, __m512i b) {
  sum.low ^= _mm512_clmulepi64_epi128(a, b, 0x00);
  sum.middle ^= _mm512_clmulepi64_epi128(a, b, 0x01) ^ _mm512_clmulepi64_epi128(a, b, 0x10);
  sum.high ^= _mm512_clmulepi64_epi128(a, b, 0x11);
}

QUICEDGE_VAES __m512i fold(__m512i from, __m512i into) {
  return into ^ _mm512_shuffle_epi32(from, _MM_PERM_BADC) ^
         _mm512_clmulepi64_epi128(from, _mm512_set1_epi64(kPolynomial), 0x00);
}

QUICEDGE_VAES __m512i reduce(const Products& sum) {
  return fold(fold(sum.low, sum.middle), sum.high);
}

QUICEDGE_VAES inline __m512i multiply(__m512i a, __m512i b) {
  Products product{};
  multiply_add(product, a, b);
  return reduce(product);
}

QUICEDGE_VAES inline __m512i encrypt(const Schedule& schedule, __m512i blocks) {
  blocks ^= _mm512_broadcast_i32x4(load(schedule.round_keys.data()));
#pragma GCC unroll 9
  for (size_t round = 1; round < 10; ++round) {
    blocks =
        _mm512_aesenc_epi128(blocks, _mm512_broadcast_i32x4(load(&schedule.round_keys[round])));
  }
  return _mm512_aesenclast_epi128(blocks, _mm512_broadcast_i32x4(load(&schedule.round_keys[10])));
}

// FIPS 197 §5.2. With one word in all four columns, AESENCLAST is SubWord and the round constant.
QUICEDGE_VAES __m128i next_round_key(__m128i words, size_t round) {
  constexpr std::array<int, 10> kConstants = {1, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36};
  const __m128i last = _mm_aesenclast_si128(_mm_shuffle_epi8(words, _mm_set1_epi32(0x0c0f0e0d)),
                                            _mm_set1_epi32(kConstants[round - 1]));
  words ^= _mm_slli_si128(words, 4);
  return words ^ _mm_slli_si128(words, 8) ^ last;
}

QUICEDGE_VAES void expand_key(wire::Bytes key, Schedule& schedule) {
  __m128i words = load(key.data());
  std::memcpy(schedule.round_keys.data(), &words, sizeof words);
#pragma GCC unroll 10
  for (size_t round = 1; round <= 10; ++round) {
    words = next_round_key(words, round);
    std::memcpy(&schedule.round_keys[round], &words, sizeof words);
  }
}

QUICEDGE_VAES VectorGcm::Block encrypt_while_expanding(const uint8_t* key, const uint8_t* in) {
  __m128i words = load(key);
  __m128i block = load(in) ^ words;
#pragma GCC unroll 9
  for (size_t round = 1; round < 10; ++round) {
    words = next_round_key(words, round);
    block = _mm_aesenc_si128(block, words);
  }
  return std::bit_cast<VectorGcm::Block>(_mm_aesenclast_si128(block, next_round_key(words, 10)));
}

QUICEDGE_VAES void compute_powers(Schedule& schedule) {
  // H times x, in all lanes.
  __m512i h = reverse(encrypt(schedule, _mm512_setzero_si512()));
  const __m512i carries = _mm512_srai_epi64(_mm512_shuffle_epi32(h, _MM_PERM_BADC), 63);
  const __m512i overflow = _mm512_srai_epi64(_mm512_shuffle_epi32(h, _MM_PERM_DCDC), 63);
  h = _mm512_slli_epi64(h, 1) ^ (carries & _mm512_set1_epi64(1)) ^
      _mm512_maskz_and_epi64(0xaa, overflow, _mm512_set1_epi64(kPolynomial));

  const __m512i h2 = multiply(h, h);
  const __m512i h2121 = _mm512_mask_blend_epi64(0xcc, h2, h);
  const __m512i h4321 = _mm512_mask_blend_epi64(0xf0, multiply(h2121, h2), h2121);
  const __m512i h8765 = multiply(h4321, _mm512_shuffle_i64x2(h4321, h4321, 0));
  const __m512i h8 = _mm512_shuffle_i64x2(h8765, h8765, 0);
  _mm512_storeu_si512(&schedule.powers[15], _mm512_setzero_si512());
  _mm512_storeu_si512(&schedule.powers[12], h4321);
  _mm512_storeu_si512(&schedule.powers[8], h8765);
  _mm512_storeu_si512(&schedule.powers[4], multiply(h4321, h8));
  _mm512_storeu_si512(schedule.powers.data(), multiply(h8765, h8));
}

QUICEDGE_VAES __m128i add_lanes(__m512i lanes) {
  const __m256i halves = _mm512_castsi512_si256(lanes) ^ _mm512_extracti64x4_epi64(lanes, 1);
  return _mm256_castsi256_si128(halves) ^ _mm256_extracti128_si256(halves, 1);
}

// Takes in `data`, padded with zeros to whole blocks.
QUICEDGE_VAES __m128i absorb(const Schedule& schedule, __m128i hash, wire::Bytes data) {
  for (size_t at = 0; at < data.size(); at += kStride) {
    const size_t size = std::min(data.size() - at, kStride);
    const VectorGcm::Block* powers = schedule.powers.data() + 16 - (size + 15) / 16;
    Products sum{};
    __m512i carried = _mm512_zextsi128_si512(hash);
    for (size_t i = 0; i < size; i += kVector, powers += 4) {
      const __m512i blocks = _mm512_maskz_loadu_epi8(first_bytes(size - i), data.data() + at + i);
      multiply_add(sum, reverse(blocks) ^ carried, _mm512_loadu_si512(powers));
      carried = _mm512_setzero_si512();
    }
    hash = add_lanes(reduce(sum));
  }
  return hash;
}

// The counter blocks 1, 1, 1, 1, reversed so that they can be added to.
QUICEDGE_VAES __m512i first_counter(wire::Bytes nonce) {
  const __m128i block = _mm_insert_epi32(_mm_maskz_loadu_epi8(0x0fff, nonce.data()), 1 << 24, 3);
  return reverse(_mm512_broadcast_i32x4(block));
}

QUICEDGE_VAES __m128i tag_of(const Schedule& schedule, wire::Bytes nonce, wire::Bytes associated,
                             wire::Bytes ciphertext) {
  const __m128i hash =
      absorb(schedule, absorb(schedule, _mm_setzero_si128(), associated), ciphertext);
  const __m128i bits = _mm_set_epi64x(static_cast<int64_t>(8 * associated.size()),
                                      static_cast<int64_t>(8 * ciphertext.size()));
  const __m512i last = multiply(_mm512_zextsi128_si512(hash ^ bits),
                                _mm512_zextsi128_si512(load(&schedule.powers[15])));
  return _mm512_castsi512_si128(reverse(last) ^ encrypt(schedule, reverse(first_counter(nonce))));
}

// With no ciphertext and under one stride, as for a Retry, the lengths share its one reduction.
QUICEDGE_VAES __m128i short_tag_of(const Schedule& schedule, wire::Bytes nonce,
                                   wire::Bytes associated) {
  const __m512i mask = encrypt(schedule, reverse(first_counter(nonce)));
  const size_t size = associated.size();
  Products sum{};
  multiply_add(sum, _mm512_zextsi128_si512(_mm_set_epi64x(static_cast<int64_t>(8 * size), 0)),
               _mm512_zextsi128_si512(load(&schedule.powers[15])));
  const VectorGcm::Block* powers = schedule.powers.data() + 15 - (size + 15) / 16;
  for (size_t i = 0; i < size; i += kVector, powers += 4) {
    const __m512i blocks = _mm512_maskz_loadu_epi8(first_bytes(size - i), associated.data() + i);
    multiply_add(sum, reverse(blocks), _mm512_loadu_si512(powers));
  }
  return _mm512_castsi512_si128(reverse(_mm512_zextsi128_si512(add_lanes(reduce(sum)))) ^ mask);
}

QUICEDGE_VAES void apply_keystream(const Schedule& schedule, wire::Bytes nonce, wire::Bytes in,
                                   uint8_t* out) {
  __m512i counters =
      _mm512_add_epi32(first_counter(nonce), _mm512_set_epi64(0, 4, 0, 3, 0, 2, 0, 1));
  for (size_t at = 0; at < in.size(); at += kVector) {
    const __mmask64 mask = first_bytes(in.size() - at);
    const __m512i text = _mm512_maskz_loadu_epi8(mask, in.data() + at);
    _mm512_mask_storeu_epi8(out + at, mask, text ^ encrypt(schedule, reverse(counters)));
    counters = _mm512_add_epi32(counters, _mm512_set_epi64(0, 4, 0, 4, 0, 4, 0, 4));
  }
}

QUICEDGE_VAES void seal_with(const Schedule& schedule, wire::Bytes nonce, wire::Bytes associated,
                             wire::Bytes plaintext, uint8_t* out) {
  apply_keystream(schedule, nonce, plaintext, out);
  const __m128i tag = plaintext.empty() && associated.size() <= kStride - 16
                          ? short_tag_of(schedule, nonce, associated)
                          : tag_of(schedule, nonce, associated, {out, plaintext.size()});
  std::memcpy(out + plaintext.size(), &tag, kTagSize);
}

QUICEDGE_VAES bool open_with(const Schedule& schedule, wire::Bytes nonce, wire::Bytes associated,
                             wire::Bytes ciphertext, const uint8_t* tag, uint8_t* out) {
  const __m128i difference = tag_of(schedule, nonce, associated, ciphertext) ^ load(tag);
  if (_mm_testz_si128(difference, difference) == 0) return false;
  apply_keystream(schedule, nonce, ciphertext, out);
  return true;
}

}  // namespace

bool VectorGcm::supported() {
  static const bool present = __builtin_cpu_supports("avx512bw") &&
                              __builtin_cpu_supports("avx512vl") &&
                              __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("vaes") &&
                              __builtin_cpu_supports("vpclmulqdq");
  return present;
}

VectorGcm::VectorGcm(wire::Bytes key) {
  expand_key(key.first(16), schedule_);
  compute_powers(schedule_);
}

VectorGcm::Block VectorGcm::encrypt_once(const Block& key, std::span<const uint8_t, 16> block) {
  return encrypt_while_expanding(key.data(), block.data());
}

void VectorGcm::seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext,
                     uint8_t* out) const {
  seal_with(schedule_, nonce, associated, plaintext, out);
}

bool VectorGcm::open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                     uint8_t* out) const {
  if (ciphertext.size() < kTagSize) return false;
  const size_t size = ciphertext.size() - kTagSize;
  return open_with(schedule_, nonce, associated, ciphertext.first(size), &ciphertext[size], out);
}

}  // namespace quicedge::crypto::kernels

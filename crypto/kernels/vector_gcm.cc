// What differs between the widths of vector. The cipher itself is in vector_gcm_body.h.
#include "crypto/kernels/vector_gcm.h"

// GCC 12 warns of the undefined vectors within its own intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop

#include <bit>
#include <cstring>

namespace quicedge::crypto::kernels {
namespace {

namespace avx512 {
#define QUICEDGE_VAES [[gnu::target("avx512f,avx512bw,avx512vl,bmi2,aes,pclmul,vaes,vpclmulqdq")]]

using Vector = __m512i;

QUICEDGE_VAES Vector broadcast(__m128i block) {
  return _mm512_broadcast_i32x4(block);
}
QUICEDGE_VAES Vector widen(__m128i block) {
  return _mm512_zextsi128_si512(block);
}
QUICEDGE_VAES __m128i add_lanes(Vector lanes) {
  const __m256i halves = _mm512_castsi512_si256(lanes) ^ _mm512_extracti64x4_epi64(lanes, 1);
  return _mm256_castsi256_si128(halves) ^ _mm256_extracti128_si256(halves, 1);
}
QUICEDGE_VAES Vector add_words(Vector a, Vector b) {
  return _mm512_add_epi32(a, b);
}
QUICEDGE_VAES Vector shuffle(Vector bytes, Vector order) {
  return _mm512_shuffle_epi8(bytes, order);
}
template <int kHalves>
QUICEDGE_VAES Vector carryless(Vector a, Vector b) {
  return _mm512_clmulepi64_epi128(a, b, kHalves);
}
QUICEDGE_VAES Vector aes_round(Vector blocks, Vector key) {
  return _mm512_aesenc_epi128(blocks, key);
}
QUICEDGE_VAES Vector last_aes_round(Vector blocks, Vector key) {
  return _mm512_aesenclast_epi128(blocks, key);
}
// Loads the last bytes of `data`, less than a full vector, padded with zeros.
QUICEDGE_VAES Vector load_tail(wire::Bytes data, size_t count) {
  return _mm512_maskz_loadu_epi8(_bzhi_u64(UINT64_MAX, count), data.last(count).data());
}
QUICEDGE_VAES void store_part(Vector bytes, size_t count, uint8_t* out) {
  _mm512_mask_storeu_epi8(out, _bzhi_u64(UINT64_MAX, count), bytes);
}

#include "crypto/kernels/vector_gcm_body.h"
#undef QUICEDGE_VAES
}  // namespace avx512

namespace avx2 {
#define QUICEDGE_VAES [[gnu::target("avx2,aes,pclmul,vaes,vpclmulqdq")]]

using Vector = __m256i;

QUICEDGE_VAES Vector broadcast(__m128i block) {
  return _mm256_broadcastsi128_si256(block);
}
QUICEDGE_VAES Vector widen(__m128i block) {
  return _mm256_zextsi128_si256(block);
}
QUICEDGE_VAES __m128i add_lanes(Vector lanes) {
  return _mm256_castsi256_si128(lanes) ^ _mm256_extracti128_si256(lanes, 1);
}
QUICEDGE_VAES Vector add_words(Vector a, Vector b) {
  return _mm256_add_epi32(a, b);
}
QUICEDGE_VAES Vector shuffle(Vector bytes, Vector order) {
  return _mm256_shuffle_epi8(bytes, order);
}
template <int kHalves>
QUICEDGE_VAES Vector carryless(Vector a, Vector b) {
  return _mm256_clmulepi64_epi128(a, b, kHalves);
}
QUICEDGE_VAES Vector aes_round(Vector blocks, Vector key) {
  return _mm256_aesenc_epi128(blocks, key);
}
QUICEDGE_VAES Vector last_aes_round(Vector blocks, Vector key) {
  return _mm256_aesenclast_epi128(blocks, key);
}
// There is no masked load of bytes, so the block that ends with `data` is shifted down.
QUICEDGE_VAES inline Vector load_tail(wire::Bytes data, size_t count) {
  if (data.size() < 16) [[unlikely]] {
    Vector bytes{};
    std::memcpy(&bytes, data.data(), count);
    return bytes;
  }
  const auto block_at = [&](size_t from_end) {
    return reinterpret_cast<const __m128i*>(data.last(from_end).data());
  };
  // An index of 0x80 or more gives a zero.
  const __m128i order = _mm_add_epi8(_mm_set_epi64x(0x0f0e0d0c0b0a0908, 0x0706050403020100),
                                     _mm_set1_epi8(static_cast<char>(0x80 - count % 16)));
  const __m128i part = _mm_shuffle_epi8(_mm_loadu_si128(block_at(16)), order);
  return count < 16 ? widen(part) : _mm256_set_m128i(part, _mm_loadu_si128(block_at(count)));
}
QUICEDGE_VAES void store_part(Vector bytes, size_t count, uint8_t* out) {
  wire::move_bytes({reinterpret_cast<const uint8_t*>(&bytes), count}, out);
}

#include "crypto/kernels/vector_gcm_body.h"
#undef QUICEDGE_VAES
}  // namespace avx2

}  // namespace

std::span<const VectorGcm::Kernel> VectorGcm::kernels() {
  static constexpr std::array kAll = {avx512::kKernel, avx2::kKernel};
  static const size_t usable = []() -> size_t {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("vaes") ||
        !__builtin_cpu_supports("vpclmulqdq")) {
      return 0;
    }
    const bool wide = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("bmi2");
    return wide ? 2 : 1;
  }();
  return std::span(kAll).last(usable);
}

}  // namespace quicedge::crypto::kernels

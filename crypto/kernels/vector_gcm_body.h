// AES-128-GCM on a Vector of any width; vector_gcm.cc includes it once for each.
// GHASH is computed as POLYVAL on reversed bytes (RFC 8452, Appendix A), 16 blocks to a reduction.

using Schedule = VectorGcm::Schedule;

constexpr size_t kLanes = sizeof(Vector) / 16;
constexpr size_t kStride = size_t{16} * 16;
constexpr auto kPolynomial = static_cast<int64_t>(0xc200000000000000);

QUICEDGE_VAES __m128i load_block(const void* at) {
  return _mm_loadu_si128(static_cast<const __m128i*>(at));
}

QUICEDGE_VAES Vector load(const void* at) {
  Vector bytes;
  std::memcpy(&bytes, at, sizeof bytes);
  return bytes;
}

QUICEDGE_VAES __m128i first_lane(Vector lanes) {
  return __m128i{lanes[0], lanes[1]};
}

QUICEDGE_VAES Vector reverse(Vector blocks) {
  return shuffle(blocks, broadcast(_mm_set_epi64x(0x0001020304050607, 0x08090a0b0c0d0e0f)));
}

// A sum of products in each lane, not yet reduced.
struct Products {
  Vector low, middle, high;
};

QUICEDGE_VAES inline void multiply_add(Products& sum, Vector a, Vector b) {
  sum.low ^= carryless<0x00>(a, b);
  sum.middle ^= carryless<0x01>(a, b) ^ carryless<0x10>(a, b);
  sum.high ^= carryless<0x11>(a, b);
}

QUICEDGE_VAES Vector fold(Vector from, Vector into) {
  const Vector swap_halves = broadcast(_mm_set_epi64x(0x0706050403020100, 0x0f0e0d0c0b0a0908));
  return into ^ shuffle(from, swap_halves) ^
         carryless<0x00>(from, broadcast(_mm_set1_epi64x(kPolynomial)));
}

QUICEDGE_VAES inline Vector reduce(const Products& sum) {
  return fold(fold(sum.low, sum.middle), sum.high);
}

QUICEDGE_VAES inline Vector multiply(Vector a, Vector b) {
  Products product{};
  multiply_add(product, a, b);
  return reduce(product);
}

QUICEDGE_VAES inline Vector encrypt(const Schedule& schedule, Vector blocks) {
  blocks ^= broadcast(load_block(schedule.round_keys.data()));
#pragma GCC unroll 9
  for (size_t round = 1; round < 10; ++round) {
    blocks = aes_round(blocks, broadcast(load_block(&schedule.round_keys[round])));
  }
  return last_aes_round(blocks, broadcast(load_block(&schedule.round_keys[10])));
}

// FIPS 197 §5.2. With one word in all four columns, AESENCLAST is SubWord and the round constant.
QUICEDGE_VAES inline __m128i next_round_key(__m128i words, size_t round) {
  constexpr std::array<int, 10> kConstants = {1, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36};
  const __m128i last = _mm_aesenclast_si128(_mm_shuffle_epi8(words, _mm_set1_epi32(0x0c0f0e0d)),
                                            _mm_set1_epi32(kConstants[round - 1]));
  words ^= _mm_slli_si128(words, 4);
  return words ^ _mm_slli_si128(words, 8) ^ last;
}

QUICEDGE_VAES VectorGcm::Block encrypt_once(const VectorGcm::Block& key,
                                            std::span<const uint8_t, 16> in) {
  __m128i words = load_block(key.data());
  __m128i block = load_block(in.data()) ^ words;
#pragma GCC unroll 9
  for (size_t round = 1; round < 10; ++round) {
    words = next_round_key(words, round);
    block = _mm_aesenc_si128(block, words);
  }
  return std::bit_cast<VectorGcm::Block>(_mm_aesenclast_si128(block, next_round_key(words, 10)));
}

QUICEDGE_VAES __m128i times_x(__m128i value) {
  const __m128i carries = _mm_srai_epi32(_mm_shuffle_epi32(value, 0xd3), 31);
  return _mm_slli_epi64(value, 1) ^ (carries & _mm_set_epi64x(kPolynomial | 1, 1));
}

// Each step doubles the powers that are known: first within a vector, and then by whole vectors.
QUICEDGE_VAES void compute_powers(Schedule& schedule) {
  Vector highest = broadcast(times_x(first_lane(reverse(encrypt(schedule, Vector{})))));
  Vector powers[16 / kLanes] = {highest};
#pragma GCC unroll 2
  for (size_t known = 1; known < kLanes; known *= 2) {
    Vector raised{};
#pragma GCC unroll 8
    for (size_t i = 0; i < 2 * kLanes; ++i) raised[i] = (i / 2 & known) == 0 ? -1 : 0;
    powers[0] = (multiply(powers[0], highest) & raised) | (powers[0] & ~raised);
    highest = multiply(highest, highest);
  }
#pragma GCC unroll 3
  for (size_t known = 1; known < std::size(powers); known *= 2) {
#pragma GCC unroll 4
    for (size_t i = 0; i < known; ++i) powers[known + i] = multiply(powers[i], highest);
    highest = multiply(highest, highest);
  }
  std::fill(schedule.powers.begin() + 16, schedule.powers.end(), VectorGcm::Block{});
#pragma GCC unroll 8
  for (size_t i = 0; i < std::size(powers); ++i) {
    std::memcpy(&schedule.powers[16 - (i + 1) * kLanes], &powers[i], sizeof(Vector));
  }
}

QUICEDGE_VAES void set_up(const uint8_t* key, Schedule& schedule) {
  __m128i words = load_block(key);
  std::memcpy(schedule.round_keys.data(), &words, sizeof words);
#pragma GCC unroll 10
  for (size_t round = 1; round <= 10; ++round) {
    words = next_round_key(words, round);
    std::memcpy(&schedule.round_keys[round], &words, sizeof words);
  }
  compute_powers(schedule);
}

// Adds the last `size` bytes of `data`, a stride at most, each block times the next of `powers`.
QUICEDGE_VAES inline void add_blocks(Products& sum, Vector carried, wire::Bytes data, size_t size,
                                     const VectorGcm::Block* powers) {
  const uint8_t* at = data.last(size).data();
  for (; size >= sizeof(Vector); size -= sizeof(Vector), at += sizeof(Vector), powers += kLanes) {
    multiply_add(sum, reverse(load(at)) ^ carried, load(powers));
    carried = Vector{};
  }
  if (size > 0) multiply_add(sum, reverse(load_tail(data, size)) ^ carried, load(powers));
}

// Hashes `data`, zero-padded to a multiple of the block size.
QUICEDGE_VAES __m128i absorb(const Schedule& schedule, __m128i hash, wire::Bytes data) {
  for (size_t at = 0; at < data.size(); at += kStride) {
    const size_t size = std::min(data.size() - at, kStride);
    Products sum{};
    add_blocks(sum, widen(hash), data.first(at + size), size,
               &schedule.powers[16 - (size + 15) / 16]);
    hash = add_lanes(reduce(sum));
  }
  return hash;
}

// Counter block 1 in every lane, reversed so that it can be added to.
QUICEDGE_VAES Vector first_counter(const uint8_t* nonce) {
  int32_t last = 0;
  std::memcpy(&last, nonce + 8, sizeof last);
  const __m128i first = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(nonce));
  return reverse(broadcast(_mm_unpacklo_epi64(first, _mm_set_epi32(0, 0, 1 << 24, last))));
}

QUICEDGE_VAES Vector lengths(size_t associated, size_t ciphertext) {
  return widen(
      _mm_set_epi64x(static_cast<int64_t>(8 * associated), static_cast<int64_t>(8 * ciphertext)));
}

QUICEDGE_VAES __m128i tag_of(const Schedule& schedule, const uint8_t* nonce, wire::Bytes associated,
                             wire::Bytes ciphertext) {
  const __m128i hash = absorb(schedule, absorb(schedule, __m128i{}, associated), ciphertext);
  const Vector last = multiply(widen(hash) ^ lengths(associated.size(), ciphertext.size()),
                               widen(load_block(&schedule.powers[15])));
  return first_lane(reverse(last) ^ encrypt(schedule, reverse(first_counter(nonce))));
}

// With no ciphertext and under one stride, as for a Retry packet, one reduction covers the lengths.
QUICEDGE_VAES __m128i short_tag_of(const Schedule& schedule, const uint8_t* nonce,
                                   wire::Bytes associated) {
  const Vector mask = encrypt(schedule, reverse(first_counter(nonce)));
  const size_t size = associated.size();
  Products sum{};
  multiply_add(sum, lengths(size, 0), widen(load_block(&schedule.powers[15])));
  add_blocks(sum, Vector{}, associated, size, &schedule.powers[15 - (size + 15) / 16]);
  return first_lane(reverse(widen(add_lanes(reduce(sum)))) ^ mask);
}

QUICEDGE_VAES void apply_keystream(const Schedule& schedule, const uint8_t* nonce, wire::Bytes in,
                                   uint8_t* out) {
  constexpr int64_t kSteps[] = {1, 0, 2, 0, 3, 0, 4, 0};
  Vector counters = add_words(first_counter(nonce), load(kSteps));
  size_t at = 0;
  for (; in.size() - at >= sizeof(Vector); at += sizeof(Vector)) {
    const Vector text = load(in.data() + at) ^ encrypt(schedule, reverse(counters));
    std::memcpy(out + at, &text, sizeof text);
    counters = add_words(counters, broadcast(_mm_set_epi64x(0, kLanes)));
  }
  if (const size_t rest = in.size() - at) {
    store_part(load_tail(in, rest) ^ encrypt(schedule, reverse(counters)), rest, out + at);
  }
}

QUICEDGE_VAES void seal(const Schedule& schedule, const uint8_t* nonce, wire::Bytes associated,
                        wire::Bytes plaintext, uint8_t* out) {
  __m128i tag;
  if (plaintext.empty() && associated.size() <= kStride - 16) {
    tag = short_tag_of(schedule, nonce, associated);
  } else {
    apply_keystream(schedule, nonce, plaintext, out);
    tag = tag_of(schedule, nonce, associated, {out, plaintext.size()});
  }
  std::memcpy(out + plaintext.size(), &tag, kTagSize);
}

QUICEDGE_VAES bool open(const Schedule& schedule, const uint8_t* nonce, wire::Bytes associated,
                        wire::Bytes ciphertext, uint8_t* out) {
  const __m128i difference = tag_of(schedule, nonce, associated, ciphertext) ^
                             load_block(ciphertext.data() + ciphertext.size());
  if (_mm_testz_si128(difference, difference) == 0) return false;
  apply_keystream(schedule, nonce, ciphertext, out);
  return true;
}

constexpr VectorGcm::Kernel kKernel = {set_up, seal, open, encrypt_once};

#pragma once

#include <deque>
#include <random>

#include "base/instant.h"
#include "wire/bytes.h"

namespace quicedge::simulation {

using namespace std::chrono_literals;
using wire::Buffer;
using wire::Bytes;

// The standard's distributions differ between libraries, and a seed must not.
class Dice {
 public:
  explicit Dice(uint64_t seed) : engine_(seed) {}

  uint64_t below(uint64_t bound) { return bound == 0 ? 0 : engine_() % bound; }
  base::Duration below(base::Duration bound) { return base::Duration(below(bound.count())); }
  bool chance(unsigned percent) { return below(100) < percent; }
  template <typename T>
  T pick(std::initializer_list<T> choices) {
    return choices.begin()[below(choices.size())];
  }

 private:
  std::mt19937_64 engine_;
};

// One request: what its client and its HTTP server are to do, and what came of it.
struct Order {
  enum class Framing : uint8_t { length, chunks, close };
  enum class Mishap : uint8_t { none, client_cancels, server_breaks_off };
  enum class Outcome : uint8_t { open, whole, error };
  static constexpr size_t kLargest = 300'000;

  size_t upload_size = 0;
  size_t download_size = 0;
  bool declares_length = false;
  Framing framing = Framing::length;
  base::Duration start{};  // after the handshake
  base::Duration pause{};  // the server's longest, before each piece of its response
  Mishap mishap = Mishap::none;

  size_t number = 0;
  int64_t stream = -1;
  Outcome outcome = Outcome::open;
  unsigned times_served = 0;

  // Every body is another part of one run of noise, so a byte in the wrong place shows.
  Bytes upload() const { return noise(2 * number, upload_size); }
  Bytes download() const { return noise(2 * number + 1, download_size); }

 private:
  static Bytes noise(size_t part, size_t size) {
    static const Buffer all = [] {
      Buffer bytes(2 * kLargest);
      std::ranges::generate(bytes, std::mt19937());
      return bytes;
    }();
    return Bytes(all).subspan(part * 1009 % kLargest, size);
  }
};

using Orders = std::deque<Order>;  // by number

}  // namespace quicedge::simulation

// What every fuzz target has in common. The same sources build into libFuzzer programs (fuzzer.cc)
// and into the test that replays their corpus (replay.cc).
#pragma once

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <utility>

#include "tests/support/flights.h"

// A property. It aborts, which is what libFuzzer takes for a finding.
#define REQUIRE(...) \
  ((__VA_ARGS__) ? void() : ::quicedge::fuzz::fail(#__VA_ARGS__, __FILE__, __LINE__))

namespace quicedge::fuzz {

using namespace std::chrono_literals;
using namespace quicedge::testing;
using Seeds = std::vector<Buffer>;

struct Target {
  // Defining one enrols it.
  Target(std::string_view target_name, void (*check)(Bytes), Seeds (*make_seeds)());
  static std::vector<const Target*>& all();

  // With the product's random numbers begun anew, so that an input does the same again.
  void run(Bytes input) const;

  std::string_view name;
  Seeds (*seeds)();

 private:
  void (*check_)(Bytes);
};

[[noreturn]] void fail(const char* property, const char* file, int line);

// The files of one folder of the project whose names end so, in the order of their names.
Seeds project_files(std::string_view folder, std::string_view ending);

// An input as a series of choices. Past its end, numbers are zero and bytes are few.
class Choices {
 public:
  explicit Choices(Bytes input) : rest_(input) {}

  bool empty() const { return rest_.empty(); }
  Bytes bytes(size_t count) {
    const Bytes taken = rest_.first(std::min(count, rest_.size()));
    rest_ = rest_.subspan(taken.size());
    return taken;
  }
  Bytes rest() { return bytes(SIZE_MAX); }
  uint64_t number(size_t width) {
    uint64_t value = 0;
    for (const uint8_t byte : bytes(width)) value = value << 8 | byte;
    return value;
  }
  uint8_t byte() { return number(1); }
  // What prefixed(1, ...) and prefixed(2, ...) wrote.
  Bytes short_run() { return bytes(byte()); }
  Bytes run() { return bytes(number(2) % 4096); }
  // Up to the next `mark`, which is dropped. Text mutates better without lengths before it.
  std::string_view until(char mark) {
    const std::string_view taken = wire::as_text(bytes(wire::as_text(rest_).find(mark)));
    bytes(1);
    return taken;
  }
  template <typename T>
  T one_of(std::initializer_list<T> values) {
    return values.begin()[byte() % values.size()];
  }

 private:
  Bytes rest_;
};

inline bool lies_within(Bytes part, Bytes whole) {
  return part.empty() ||
         (part.data() >= whole.data() && part.data() + part.size() <= whole.data() + whole.size());
}

inline bool is_printable_ascii(std::string_view line) {
  return std::ranges::all_of(line, [](char c) { return c >= ' ' && c <= '~'; });
}

}  // namespace quicedge::fuzz

// Metrics that one worker writes and any thread reads.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <initializer_list>
#include <string_view>

#include "base/instant.h"

namespace quicedge::base {

// Has a single writer, so a load and a store suffice: no locked instruction on the packet path.
class Counter {
 public:
  uint64_t value() const { return value_.load(std::memory_order_relaxed); }
  void set(uint64_t value) { value_.store(value, std::memory_order_relaxed); }
  void add(uint64_t amount = 1) { set(value() + amount); }
  void subtract(uint64_t amount = 1) { set(value() - amount); }

 private:
  std::atomic<uint64_t> value_{0};
};

struct Histogram {
  // Upper bounds in seconds. One more bucket counts everything above the last bound.
  static constexpr std::array kBounds = {0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05,
                                         0.1,    0.25,  0.5,    1.0,   2.5,  10.0};
  std::array<Counter, kBounds.size() + 1> buckets;  // not cumulative
  Counter total_nanoseconds;

  void record(Duration duration) {
    const double seconds = std::chrono::duration<double>(duration).count();
    size_t bucket = 0;
    while (bucket < kBounds.size() && seconds > kBounds[bucket]) ++bucket;
    buckets[bucket].add();
    total_nanoseconds.add(static_cast<uint64_t>(duration.count()));
  }
};

struct Label {
  std::string_view name;   // without one, the label is left out
  std::string_view value;  // from a table or the configuration, never from a client
};

// Each library reports its metrics to a MetricSink, which sums values with the same name and
// labels. Names are given without the "quicedge_" prefix.
class MetricSink {
 public:
  using Labels = std::initializer_list<Label>;
  virtual ~MetricSink() = default;

  virtual void counter(std::string_view name, std::string_view help, Labels, double value) = 0;
  virtual void gauge(std::string_view name, std::string_view help, Labels, double value) = 0;
  virtual void histogram(std::string_view name, std::string_view help, Labels,
                         const Histogram& value) = 0;
};

}  // namespace quicedge::base

// A service for real workers, and what a test needs to watch them.
#pragma once

#include <map>
#include <thread>

#include "dataplane/frame/layout.h"
#include "dataplane/service.h"
#include "tests/unit/dataplane/frames.h"

namespace quicedge::dataplane::test {

using Clock = std::chrono::steady_clock;

inline bool eventually(const std::function<bool()>& condition) {
  using namespace std::chrono_literals;
  for (const auto deadline = Clock::now() + 30s; !condition(); std::this_thread::sleep_for(200us)) {
    if (Clock::now() > deadline) return false;
  }
  return true;
}

// Sums by name, or by name and first label value.
struct Metrics : base::MetricSink {
  void counter(std::string_view name, std::string_view, Labels labels, double value) override {
    sums[std::string(name)] += value;
    if (labels.size() > 0) sums[std::string(labels.begin()->value)] += value;
  }
  void gauge(std::string_view, std::string_view, Labels, double) override {}
  void histogram(std::string_view, std::string_view, Labels, const base::Histogram&) override {}
  std::map<std::string, double> sums;
};

// A datagram's second byte names its owner, which answers with its own number in the third. It also
// streams `to_stream` numbered datagrams, and one more as it is destroyed.
struct Echo : Service {
  explicit Echo(const WorkerContext& given) : context(given) {}
  ~Echo() override {
    to_stream = 1;
    stream();
  }

  void receive(std::span<Arrival> burst, const base::Now&) override {
    for (Arrival& arrival : burst) {
      const unsigned owner = arrival.payload[1];
      arrival.payload[2] = context.channel.self();
      arrival.disposition =
          owner == context.channel.self() ? Disposition::reply(3) : Disposition::steer(owner);
    }
  }
  bool is_urgent() const override { return urgent; }
  bool poll(const base::Now&) override { return stream(); }
  base::Instant next_deadline() const override { return base::kNever; }
  int wake_descriptor() const override { return -1; }
  void report(base::MetricSink&) const override {}

  bool stream() {
    const size_t before = streamed;
    for (; to_stream > 0; --to_stream) {
      const wire::MutableBytes space = context.sink.reserve();
      if (space.empty()) break;
      store16(space.data(), streamed++);
      context.sink.send({Frame{}.to, Frame{}.from, {kPeerMac}}, wire::Ecn::ect0, 2);
    }
    return streamed != before;
  }

  WorkerContext context;
  bool urgent = false;
  size_t to_stream = 0;
  size_t streamed = 0;
};

}  // namespace quicedge::dataplane::test

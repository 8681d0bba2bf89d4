#include "bench/load/flooded_port.h"

#include <utility>

#include "wire/reader.h"

namespace quicedge::bench {
namespace {

using namespace std::chrono_literals;

constexpr size_t kDestinationOffset = 30;  // of the IPv4 address in a frame
constexpr base::Duration kLongestPause = 1ms;

}  // namespace

void FloodedPort::pour() {
  const base::Instant now = std::chrono::steady_clock::now();
  if (now < start_ || now >= end_) return;
  uint64_t due = (now - start_) / 1us * rate_ / 1'000'000 - counts_.offered - skipped_;
  // A pause for a client's cryptography is made up for, but not a longer one, which is the host's.
  // The burst would delay the clients that were due meanwhile, and the server be blamed for it.
  const bool was_stopped = now - std::exchange(last_poured_, now) > kLongestPause;
  const uint64_t most = was_stopped ? 0 : rate_ * (kLongestPause / 1us) / 1'000'000 + kBatch;
  skipped_ += due - std::min(due, most);
  due = std::min(due, most);
  if (due < kBatch / 4) return;
  const auto frames = flood_.take(due);
  counts_.lost += frames.size() - port_.send(frames);
  counts_.offered += frames.size();
}

std::span<const wire::Bytes> FloodedPort::receive() {
  pour();
  const uint32_t first = wire::Reader(forged_.prefix().network.bytes()).u32();
  const unsigned host_bits = 32 - forged_.prefix().bits;
  size_t count = 0;
  for (const wire::Bytes frame : port_.receive()) {
    if (frame.size() >= kDestinationOffset + 4 &&
        (wire::Reader(frame.subspan(kDestinationOffset)).u32() ^ first) >> host_bits == 0) {
      ++counts_.answered;
    } else {
      kept_[count++] = frame;
    }
  }
  return std::span(kept_).first(count);
}

}  // namespace quicedge::bench

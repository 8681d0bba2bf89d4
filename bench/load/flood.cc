#include "bench/load/flood.h"

#include <sys/mman.h>

#include <thread>

namespace quicedge::bench {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// Uses huge pages if possible: a page-table walk for every third frame would limit the rate.
Flood::Flood(const Route& route, size_t distinct)
    : route_(route),
      frame_size_(route.header_size() + wire::kMinInitialDatagram),
      sent_(distinct),
      answered_(distinct) {
  constexpr size_t kHugePage = size_t{2} << 20;
  const size_t bytes = (distinct * frame_size_ / kHugePage + 1) * kHugePage;
  frames_.reset(static_cast<uint8_t*>(std::aligned_alloc(kHugePage, bytes)));
  if (!frames_) throw std::bad_alloc();
  madvise(frames_.get(), bytes, MADV_HUGEPAGE);
  divide(1);
}

void Flood::set_payload(size_t index, wire::Bytes payload) {
  const wire::MutableBytes frame(frames_.get() + index * frame_size_, frame_size_);
  std::ranges::copy(payload.first(wire::kMinInitialDatagram), &frame[header_size()]);
  route_.write_headers(frame, route_.sources.endpoint(index), route_.target);
}

void Flood::divide(size_t lanes) {
  lanes_.clear();
  for (size_t lane = 0; lane < lanes; ++lane) {
    const size_t begin = size() * lane / lanes;
    lanes_.push_back({begin, begin, size() * (lane + 1) / lanes});
  }
}

// Only one thread writes each, so no locked instruction is needed.
void Flood::count(size_t index, int change) {
  sent_[index].store(sent_[index].load(std::memory_order_relaxed) + change,
                     std::memory_order_relaxed);
}

std::span<const wire::Bytes> Flood::take(size_t wanted, size_t lane) {
  auto& [begin, next, end, batch] = lanes_[lane];
  if (next == end) next = begin;
  const std::span frames = std::span(batch).first(std::min({wanted, kBatch, end - next}));
  for (wire::Bytes& each : frames) {
    each = frame(next);
    count(next++, 1);
  }
  return frames;
}

void Flood::give_back(size_t unsent, size_t lane) {
  for (; unsent > 0; --unsent) count(--lanes_[lane].next, -1);
}

bool Flood::take_answer(wire::Bytes frame) {
  const auto datagram = read_datagram(frame);
  const auto index = datagram ? answered_by(*datagram) : std::nullopt;
  if (!index || answered_[*index] == sent_[*index].load(std::memory_order_relaxed)) return false;
  ++answered_[*index];
  return true;
}

void FloodResult::merge(const FloodResult& part) {
  elapsed = std::max(elapsed, part.elapsed);
  sent += part.sent;
  right += part.right;
  late += part.late;
  other += part.other;
  right_bytes += part.right_bytes;
}

FloodResult run(Flood& flood, FramePort& port, base::Duration duration, uint64_t rate,
                size_t lane) {
  FloodResult result;
  const auto collect = [&](uint64_t& right) {
    for (size_t count = kBatch; count == kBatch;) {
      const auto frames = port.receive();
      for (const wire::Bytes frame : frames) {
        const bool taken = flood.take_answer(frame);
        ++(taken ? right : result.other);
        if (taken) result.right_bytes += frame.size() - flood.header_size();
      }
      count = frames.size();
    }
  };

  port.expect_repeats(flood.frames());
  // It never waits on the port, or each answer would cost the server a wake-up.
  const base::Instant start = Clock::now();
  for (; result.elapsed < duration; result.elapsed = Clock::now() - start) {
    const uint64_t due = rate == 0 ? kBatch : result.elapsed / 1us * rate / 1'000'000 - result.sent;
    const auto frames = flood.take(due, lane);
    const size_t sent = frames.empty() ? 0 : port.send(frames);
    flood.give_back(frames.size() - sent, lane);
    result.sent += sent;
    collect(result.right);
    if (due < kBatch) std::this_thread::sleep_for(100us);
  }
  for (const base::Instant end = Clock::now() + 100ms; Clock::now() < end;) {
    collect(result.late);
    std::this_thread::sleep_for(100us);
  }
  return result;
}

}  // namespace quicedge::bench

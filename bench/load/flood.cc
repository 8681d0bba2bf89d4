#include "bench/load/flood.h"

#include <sys/mman.h>

#include <thread>

namespace quicedge::bench {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// Uses huge pages if possible: a page-table walk for every third frame would limit the rate.
Flood::Flood(const Route& route, size_t distinct) : route_(route), unanswered_(distinct) {
  constexpr size_t kHugePage = size_t{2} << 20;
  const size_t bytes = (distinct * kFrameSize / kHugePage + 1) * kHugePage;
  frames_.reset(static_cast<uint8_t*>(std::aligned_alloc(kHugePage, bytes)));
  if (!frames_) throw std::bad_alloc();
  madvise(frames_.get(), bytes, MADV_HUGEPAGE);
}

void Flood::set_payload(size_t index, wire::Bytes payload) {
  const wire::MutableBytes frame(frames_.get() + index * kFrameSize, kFrameSize);
  std::ranges::copy(payload.first(wire::kMinInitialDatagram), &frame[kFrameHeaders]);
  route_.write_headers(frame, route_.sources.endpoint(index), route_.target);
}

std::span<const wire::Bytes> Flood::next(size_t count) {
  count = std::min({count, kBatch, size() - next_});
  for (size_t i = 0; i < count; ++i) batch_[i] = frame(next_ + i);
  return std::span(batch_).first(count);
}

void Flood::mark_sent(size_t count) {
  for (; count > 0; --count) ++unanswered_[next_++];
  if (next_ == size()) next_ = 0;
}

bool Flood::take_answer(wire::Bytes frame) {
  const auto datagram = read_datagram(frame);
  const auto index = datagram ? answered_by(*datagram) : std::nullopt;
  if (!index || unanswered_[*index] == 0) return false;
  --unanswered_[*index];
  return true;
}

FloodResult run(Flood& flood, FramePort& port, base::Duration duration, uint64_t rate) {
  FloodResult result;
  const auto collect = [&](uint64_t& right) {
    for (size_t count = kBatch; count == kBatch;) {
      const auto frames = port.receive();
      for (const wire::Bytes frame : frames) {
        const bool taken = flood.take_answer(frame);
        ++(taken ? right : result.other);
        if (taken) result.right_bytes += frame.size() - kFrameHeaders;
      }
      count = frames.size();
    }
  };

  // It never waits on the port, or each answer would cost the server a wake-up.
  const base::Instant start = Clock::now();
  for (; result.elapsed < duration; result.elapsed = Clock::now() - start) {
    const uint64_t due = rate == 0 ? kBatch : result.elapsed / 1us * rate / 1'000'000 - result.sent;
    const size_t sent = due == 0 ? 0 : port.send(flood.next(due));
    flood.mark_sent(sent);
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

#include "dataplane/worker.h"

#include <rte_ethdev.h>

namespace quicedge::dataplane {
namespace {

// More than a flood brings during a turn's handshakes, or real clients would queue behind it.
constexpr size_t kBurstsPerTurn = 4;
constexpr base::Duration kBacklogRetry = std::chrono::milliseconds(1);

}  // namespace

Worker::Worker(const Settings& settings, const Queue& queue, LinkResponder responder,
               std::span<Inbox> inboxes, unsigned index)
    : queue_(queue),
      channel_(inboxes, index),
      transmitter_(queue, drops_),
      pipeline_({queue.mac, settings.endpoints()}, std::move(responder), channel_, transmitter_,
                drops_) {}

void Worker::start(const ServiceFactory& factory, const base::Now& now) {
  service_ = factory({channel_, transmitter_, drops_, queue_.mac,
                      [this](wire::Bytes frame) { transmitter_.send_copy(frame); }, now});
}

bool Worker::turn(const base::Now& now) {
  bool worked = false;
  for (size_t bursts = 0, count = kBurst; bursts < kBurstsPerTurn && count == kBurst; ++bursts) {
    count = channel_.inbox().take(items_);
    if (count == 0) break;
    pipeline_.receive_from_workers({items_.data(), count}, *service_, now);
    worked = true;
  }
  std::array<rte_mbuf*, kBurst> frames;
  const uint64_t before = frames_;
  for (size_t bursts = 0, count = kBurst; bursts < kBurstsPerTurn && count == kBurst; ++bursts) {
    count = rte_eth_rx_burst(queue_.port, queue_.index, frames.data(), kBurst);
    if (count == 0) break;
    frames_ += count;
    pipeline_.receive_from_device({frames.data(), count}, *service_, now);
    worked = true;
  }
  frames_wait_ = frames_ - before == kBurstsPerTurn * kBurst;
  service_->set_behind(frames_wait_);
  worked |= service_->poll(now);
  channel_.flush();
  transmit_waits_ = transmitter_.flush(now.steady);
  return worked;
}

base::Instant Worker::next_deadline(base::Instant now) const {
  if (frames_wait_ || channel_.inbox().size() > 0) return now;
  base::Instant next = service_->next_deadline();
  if (transmit_waits_) next = std::min(next, now + Transmitter::kRetryInterval);
  if (channel_.backlog() > 0) next = std::min(next, now + kBacklogRetry);
  return next;
}

void Worker::report(base::MetricSink& sink) const {
  drops_.report(sink);
  pipeline_.report(sink);
}

}  // namespace quicedge::dataplane

#include "dataplane/worker.h"

#include <rte_ethdev.h>

#include <utility>

#include "dataplane/device/frame_socket.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

// More than a flood brings during a turn's handshakes, or real clients would queue behind it.
constexpr size_t kBurstsPerTurn = 4;
constexpr base::Duration kBacklogRetry = std::chrono::milliseconds(1);
// The vector code of some drivers, such as ixgbe's, gives no more in one call.
constexpr size_t kDriverBurst = 32;

size_t receive_from_port(const Queue& queue, std::span<rte_mbuf*, kBurst> frames) {
  const size_t count = rte_eth_rx_burst(queue.port, queue.index, frames.data(), kBurst);
  if (count != kDriverBurst) return count;
  return count + rte_eth_rx_burst(queue.port, queue.index, &frames[count], kBurst - count);
}

}  // namespace

Worker::Worker(const Settings& settings, const Queue& queue, LinkResponder responder,
               std::span<Inbox> inboxes, unsigned index)
    : queue_(queue),
      channel_(inboxes, index),
      old_processes_(index, inboxes.size()),
      transmitter_(queue_, drops_, tracer_),
      pipeline_({queue.mac, settings.endpoints()}, settings.gue_port, std::move(responder),
                channel_, transmitter_, old_processes_, drops_) {}

void Worker::start(const ServiceFactory& factory, const base::Now& now) {
  service_ =
      factory({channel_, transmitter_, drops_, tracer_, old_processes_, queue_.mac,
               [this](wire::Bytes frame) { transmitter_.send_copy(frame); }, now, queue_.rss});
}

inline size_t Worker::receive_burst(const base::Now& now) {
  std::array<rte_mbuf*, kBurst> frames;
  const size_t count = queue_.socket < 0
                           ? receive_from_port(queue_, frames)
                           : receive_frames(queue_.socket, queue_.buffers, frames).count;
  frames_ += count;
  if (count > 0) pipeline_.receive_from_device({frames.data(), count}, *service_, now);
  return count;
}

inline bool Worker::receive_bursts(const base::Now& now) {
  // Never two turns in a row, or a service that is always urgent would let the device overflow.
  const bool may_cut_short = !std::exchange(cut_short_, false);
  for (size_t bursts = 1; receive_burst(now) == kBurst; ++bursts) {
    if (bursts == kBurstsPerTurn) return true;
    cut_short_ = may_cut_short && service_->is_urgent();
    if (cut_short_) return true;
  }
  return false;
}

void Worker::empty_queue(const base::Now& now) {
  // A device that cannot stop receiving must not keep us here.
  for (size_t bursts = 0; bursts < kKernelBacklog / kBurst && receive_burst(now) > 0;) ++bursts;
  transmitter_.flush(now.steady);
}

bool Worker::turn(const base::Now& now) {
  tracer_.set_time(now);
  bool worked = false;
  for (size_t bursts = 0, count = kBurst; bursts < kBurstsPerTurn && count == kBurst; ++bursts) {
    count = channel_.inbox().take(items_);
    if (count == 0) break;
    pipeline_.receive_from_workers({items_.data(), count}, *service_, now);
    worked = true;
  }
  const uint64_t before = frames_;
  frames_wait_ = receive_bursts(now);
  worked |= frames_ != before;
  if (!old_processes_.empty()) [[unlikely]]
    worked |= old_processes_.relay(queue_, transmitter_);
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
  transmitter_.report(sink);
  old_processes_.report(sink);
}

}  // namespace quicedge::dataplane

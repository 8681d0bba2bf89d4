#include "bench/load/threads.h"

#include <deque>
#include <future>
#include <mutex>

namespace quicedge::bench {
namespace {

struct Mailbox {
  std::mutex mutex;
  std::deque<wire::Buffer> frames;
};

// The device may give a reply to any queue. This passes it to the thread that has its connection.
class OwnFrames final : public FramePort {
 public:
  OwnFrames(FramePort& queue, std::span<Mailbox> mailboxes, unsigned self)
      : queue_(queue), mailboxes_(mailboxes), self_(self) {}

  wire::MacAddress mac() const override { return queue_.mac(); }
  size_t send(std::span<const wire::Bytes> frames) override { return queue_.send(frames); }
  // No sleep, since another thread's frames would wait for its end.
  void wait(base::Instant /*until*/) override { std::this_thread::yield(); }

  std::span<const wire::Bytes> receive() override {
    own_.clear();
    for (const wire::Bytes frame : queue_.receive()) {
      const auto datagram = read_datagram(frame);
      if (!datagram) continue;
      const unsigned owner = Sources::share_of(datagram->path.local.port, mailboxes_.size());
      if (owner == self_) {
        own_.push_back(frame);
        continue;
      }
      wire::Buffer copy = wire::to_buffer(frame);
      const std::lock_guard lock(mailboxes_[owner].mutex);
      auto& waiting = mailboxes_[owner].frames;
      if (waiting.size() < kMailboxFrames) waiting.push_back(std::move(copy));
    }
    passed_.clear();
    const std::lock_guard lock(mailboxes_[self_].mutex);
    for (auto& waiting = mailboxes_[self_].frames; !waiting.empty() && own_.size() < kBatch;
         waiting.pop_front()) {
      own_.emplace_back(passed_.emplace_back(std::move(waiting.front())));
    }
    return own_;
  }

 private:
  static constexpr size_t kMailboxFrames = 8192;

  FramePort& queue_;
  const std::span<Mailbox> mailboxes_;
  const unsigned self_;
  std::vector<wire::Bytes> own_;
  std::deque<wire::Buffer> passed_;
};

// Runs `work` with each queue's number, and merges the results.
template <typename Work>
auto on_each(const Queues& queues, Work work) {
  using Result = std::invoke_result_t<Work, unsigned>;
  std::vector<std::future<Result>> threads;
  threads.reserve(queues.size());
  for (unsigned i = 0; i < queues.size(); ++i) {
    threads.push_back(std::async(std::launch::async, [&, i] {
      queues[i]->enter_thread();
      return work(i);
    }));
  }
  Result all;
  for (auto& thread : threads) all.merge(thread.get());
  return all;
}

}  // namespace

FloodResult run(Flood& flood, const Queues& queues, base::Duration duration, uint64_t rate) {
  if (queues.size() == 1) return run(flood, *queues.front(), duration, rate);
  flood.divide(queues.size());
  const uint64_t each = (rate + queues.size() - 1) / queues.size();
  return on_each(queues, [&](unsigned i) { return run(flood, *queues[i], duration, each, i); });
}

CrowdResult run(const CrowdSettings& settings, const Route& route, const Queues& queues,
                base::Duration duration) {
  if (queues.size() == 1) return run(settings, route, *queues.front(), duration);
  std::vector<Mailbox> mailboxes(queues.size());
  std::atomic<size_t> working = queues.size();
  return on_each(queues, [&](unsigned i) {
    OwnFrames port(*queues[i], mailboxes, i);
    Route own = route;
    own.sources = route.sources.share(i, queues.size());
    std::packaged_task<CrowdResult()> crowd(
        [&] { return run(settings.share(i, queues.size()), own, port, duration); });
    crowd();
    // The others' replies still come on this queue.
    for (--working; working > 0; port.wait({})) port.receive();
    return crowd.get_future().get();
  });
}

}  // namespace quicedge::bench

#include "dataplane/worker.h"

#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_pause.h>
#include <sys/prctl.h>

namespace quicedge::dataplane {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// More than a flood brings during a turn's handshakes, or real clients would queue behind it.
constexpr size_t kFramesPerTurn = 4 * kBurst;
constexpr base::Duration kLongestSleep = 250ms;  // so that the heartbeat goes on
constexpr base::Duration kTransmitRetry = 50us;
// For a device that cannot wake us: poll on for a while, then nap for longer and longer.
constexpr base::Duration kLinger = 100us;
constexpr base::Duration kLongestNap = 1500us;

}  // namespace

Worker::Worker(const Settings& settings, const Queue& queue, LinkResponder responder,
               std::span<Inbox> inboxes)
    : queue_(queue),
      workers_(inboxes.size()),
      idle_(settings.idle),
      core_(settings.cores.empty() ? std::nullopt : std::optional(settings.cores.at(queue.index))),
      inbox_(inboxes[queue.index]),
      transmitter_(queue, drops_),
      pipeline_({queue.mac, settings.endpoints()}, std::move(responder), inboxes, transmitter_,
                drops_) {}

Worker::~Worker() {
  ask_to_stop();
  join();
}

void Worker::start(const ServiceFactory& factory) {
  Task create([&] {
    enter_thread();
    service_ = factory({queue_.index, workers_, transmitter_, drops_, queue_.mac,
                        [this](wire::Bytes frame) { transmitter_.send_copy(frame); }});
  });
  std::future<void> created = create.get_future();
  heartbeat_ = Clock::now();
  thread_ = std::thread([this, create = std::move(create)]() mutable {
    running_ = true;
    create();
    if (service_) serve();
    finish();
    running_ = false;
  });
  created.get();
}

void Worker::enter_thread() const {
  if (core_) {
    cpu_set_t only{};
    CPU_SET(*core_, &only);
    if (sched_setaffinity(0, sizeof only, &only) != 0) {
      throw DeviceError("Core " + std::to_string(*core_) +
                        " is not available to this process; choose other cores.");
    }
  }
  prctl(PR_SET_NAME, ("worker-" + std::to_string(queue_.index)).c_str());
  prctl(PR_SET_TIMERSLACK, 10'000UL);  // nanoseconds; pacing needs better than the default 50 µs
  rte_thread_register();               // for a cache in the buffer pool
}

void Worker::serve() {
  base::Instant last_work = Clock::now();
  for (base::Instant began = last_work; !stopping_.load(std::memory_order_acquire);) {
    heartbeat_.store(began, std::memory_order_release);
    const bool worked = turn({began, std::chrono::system_clock::now()});
    const bool transmit_waits = transmitter_.flush(began);
    if (!worked) rest(began - last_work, transmit_waits);

    const base::Instant ended = Clock::now();
    if (worked) {
      busy_nanoseconds_.add((ended - began).count());
      last_work = ended;
    }
    began = ended;
  }
}

bool Worker::turn(const base::Now& now) {
  std::array<rte_mbuf*, kBurst> frames;
  const size_t steered = inbox_.take(frames);
  if (steered != 0)
    pipeline_.process({frames.data(), steered}, Pipeline::Source::inbox, *service_, now);
  size_t received = 0;
  for (size_t count = kBurst; count == kBurst && received < kFramesPerTurn; received += count) {
    count = rte_eth_rx_burst(queue_.port, queue_.index, frames.data(), kBurst);
    if (count != 0)
      pipeline_.process({frames.data(), count}, Pipeline::Source::device, *service_, now);
  }
  const bool polled = service_->poll(now);

  // After poll(), so that the task finds the Service's clock fresh.
  const bool has_task = task_.load(std::memory_order_acquire) != nullptr;
  if (has_task) {
    Task task = std::move(*task_.exchange(nullptr));
    task();
  }
  return polled || has_task || steered + received != 0;
}

void Worker::rest(base::Duration idle_for, bool transmit_waits) {
  const bool blind = queue_.descriptor < 0;
  if (idle_ == Idle::spin || (blind && idle_for < kLinger)) {
    // Without a core of its own, it may be keeping another worker from running.
    return core_ ? rte_pause() : std::this_thread::yield();
  }
  base::Duration longest = blind ? std::min(idle_for, kLongestNap) : kLongestSleep;
  if (transmit_waits) longest = kTransmitRetry;
  const base::Instant now = Clock::now();
  const base::Instant until = std::min(now + longest, service_->next_deadline());
  if (until <= now) return;
  inbox_.bell().sleep(queue_.descriptor, service_->wake_descriptor(), until - now,
                      [this] { return !inbox_.empty() || task_ || stopping_; });
}

void Worker::finish() {
  service_.reset();
  while (transmitter_.flush(Clock::now())) std::this_thread::sleep_for(kTransmitRetry);
  if (rte_mempool_cache* cache = rte_mempool_default_cache(queue_.buffers, rte_lcore_id()))
    rte_mempool_cache_flush(cache, queue_.buffers);
  rte_thread_unregister();
}

void Worker::run_task(const std::function<void(Service&)>& task) {
  Task packaged([&] { task(*service_); });
  std::future<void> done = packaged.get_future();
  task_ = &packaged;
  inbox_.bell().ring();
  done.get();
}

void Worker::ask_to_stop() {
  stopping_ = true;
  inbox_.bell().ring();
}

void Worker::join() {
  if (thread_.joinable()) thread_.join();
}

void Worker::await_turn() {
  for (const base::Instant asked = Clock::now(); running_ && heartbeat() <= asked;) {
    inbox_.bell().ring();
    std::this_thread::sleep_for(kLinger);
  }
}

void Worker::report(base::MetricSink& sink, bool with_service) const {
  drops_.report(sink);
  pipeline_.report(sink);
  sink.counter("worker_busy_seconds_total", "Time that a worker spent on turns that found work.",
               {{"worker", std::to_string(queue_.index)}},
               static_cast<double>(busy_nanoseconds_.value()) / 1e9);
  if (with_service) service_->report(sink);
}

}  // namespace quicedge::dataplane

#pragma once

#include <boost/lockfree/spsc_queue.hpp>
#include <thread>

#include "base/poller.h"
#include "proxy/compression/encoder.h"

namespace quicedge::proxy {

// One response's compression. It goes back and forth between a worker and its CompressionThread,
// once for each piece of the body, and belongs to whichever has it.
struct CompressionJob {
  balancer::Coding coding{};
  std::unique_ptr<Encoder> encoder;
  std::string input, output;
  bool last = false;
  bool failed = false;
  std::atomic<bool> abandoned{false};  // the worker may set it at any time

  // The worker's alone.
  base::Task* task = nullptr;  // scheduled when the job is back
  size_t memory = 0;
  bool away = false;
};

// Compresses for one worker, so that its packets do not wait. Two rings join them, without a lock.
class CompressionThread {
 public:
  static constexpr size_t kMaxJobs = 1024;

  // Throws std::system_error.
  CompressionThread();

  // For the worker, which gives it at most kMaxJobs at once.
  void give(const std::shared_ptr<CompressionJob>& job);
  // Null if none is done.
  std::shared_ptr<CompressionJob> take();
  // It has an event whenever a job is done.
  int descriptor() const { return done_signal_.get(); }

 private:
  using Ring = boost::lockfree::spsc_queue<std::shared_ptr<CompressionJob>,
                                           boost::lockfree::capacity<kMaxJobs>>;

  void run(const std::stop_token& stop);

  Ring waiting_, done_;
  base::Descriptor waiting_signal_, done_signal_;
  std::jthread thread_;
};

}  // namespace quicedge::proxy

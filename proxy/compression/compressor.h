#pragma once

#include "balancer/route.h"
#include "base/metrics.h"
#include "base/poller.h"

namespace quicedge::proxy {

struct CompressionJob;
class CompressionThread;
class Compressor;

// A worker's end of its CompressionThread. It bounds the memory of the responses that use that.
class Compressors final : private base::Task {
 public:
  explicit Compressors(base::Poller& poller) : poller_(poller) {}
  ~Compressors();

  // Before the first start(). Throws std::bad_alloc.
  void use(CompressionThread& thread);
  // Null if there is no capacity, and then the response goes as it is. `task` is scheduled whenever
  // the compressor has more output or room.
  std::unique_ptr<Compressor> start(balancer::Coding coding, std::optional<uint64_t> length,
                                    base::Task& task);
  void report(base::MetricSink& sink) const;

 private:
  friend Compressor;

  void run() override;

  base::Poller& poller_;
  CompressionThread* thread_ = nullptr;
  base::Readiness readiness_{.task = this};
  size_t memory_ = 0;
  size_t away_ = 0;                         // jobs that the thread has
  std::array<base::Counter, 3> responses_;  // by coding
  base::Counter skipped_, input_bytes_, output_bytes_;
};

// One response's body on its way through the thread, a piece at a time.
class Compressor {
 public:
  Compressor(Compressors& owner, std::shared_ptr<CompressionJob> job, bool at_once)
      : owner_(owner), job_(std::move(job)), at_once_(at_once) {}
  Compressor(const Compressor&) = delete;
  Compressor& operator=(const Compressor&) = delete;
  ~Compressor();

  size_t room() const;
  void add(std::string_view data) { input_ += data; }
  void end() { ended_ = true; }

  std::string_view output() const;
  void take(size_t count) { taken_ += count; }
  // Sends the input to the thread, if the last output has all been taken.
  void advance();
  bool is_done() const;
  bool has_failed() const;
  size_t memory() const;

 private:
  Compressors& owner_;
  const std::shared_ptr<CompressionJob> job_;
  const bool at_once_;  // a short body, whose encoder need not outlast one piece
  std::string input_;
  size_t taken_ = 0;  // of the job's output
  bool ended_ = false;
};

}  // namespace quicedge::proxy

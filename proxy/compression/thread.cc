#include "proxy/compression/thread.h"

#include <sys/eventfd.h>

#include "base/service_thread.h"

namespace quicedge::proxy {

CompressionThread::CompressionThread()
    : waiting_signal_(eventfd(0, EFD_CLOEXEC)),
      done_signal_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!waiting_signal_ || !done_signal_)
    throw std::system_error(errno, std::generic_category(), "eventfd");
  thread_ =
      base::start_service_thread("compress", [this](const std::stop_token& stop) { run(stop); });
}

void CompressionThread::give(const std::shared_ptr<CompressionJob>& job) {
  waiting_.push(job);
  eventfd_write(waiting_signal_.get(), 1);
}

std::shared_ptr<CompressionJob> CompressionThread::take() {
  std::shared_ptr<CompressionJob> job;
  done_.pop(job);
  return job;
}

void CompressionThread::run(const std::stop_token& stop) {
  // Where it shares a core with the worker, waking it must not preempt that.
  const sched_param no_priority{};
  pthread_setschedparam(pthread_self(), SCHED_BATCH, &no_priority);
  const std::stop_callback on_stop(stop, [this] { eventfd_write(waiting_signal_.get(), 1); });
  for (eventfd_t count = 0; !stop.stop_requested(); eventfd_read(waiting_signal_.get(), &count)) {
    for (std::shared_ptr<CompressionJob> job; waiting_.pop(job); job.reset()) {
      job->failed = job->abandoned || !base::had_memory_for([&] {
                      if (!job->encoder) job->encoder = Encoder::make(job->coding);
                      job->encoder->encode(job->input, job->last, job->output);
                    });
      if (job->last || job->failed) job->encoder.reset();
      done_.push(job);
      eventfd_write(done_signal_.get(), 1);
    }
  }
}

}  // namespace quicedge::proxy

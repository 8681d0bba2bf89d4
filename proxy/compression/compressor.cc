#include "proxy/compression/compressor.h"

#include "proxy/compression/thread.h"

namespace quicedge::proxy {
namespace {

constexpr size_t kPiece = size_t{64} << 10;
constexpr size_t kShortBody = kPiece / 2;
constexpr size_t kBuffers = 2 * kPiece;
constexpr size_t kMaxMemory = CompressionThread::kMaxJobs * kBuffers;
// With so many pieces waiting for the thread, another response arrives sooner as it is.
constexpr size_t kMaxBacklog = 256;

}  // namespace

Compressors::~Compressors() {
  if (thread_ != nullptr) poller_.forget(thread_->descriptor());
}

void Compressors::use(CompressionThread& thread) {
  if (thread_ == nullptr && !poller_.watch(thread.descriptor(), readiness_)) throw std::bad_alloc();
  thread_ = &thread;
}

std::unique_ptr<Compressor> Compressors::start(balancer::Coding coding,
                                               std::optional<uint64_t> length, base::Task& task) {
  const bool at_once = length && *length <= kShortBody;
  const size_t memory = kBuffers + (at_once ? 0 : Encoder::kMemory);
  if (memory_ + memory > kMaxMemory || away_ >= kMaxBacklog) {
    skipped_.add();
    return nullptr;
  }
  auto job = std::make_shared<CompressionJob>();
  job->coding = coding;
  job->task = &task;
  job->memory = memory;
  auto compressor = std::make_unique<Compressor>(*this, std::move(job), at_once);
  memory_ += memory;
  responses_[static_cast<size_t>(coding)].add();
  return compressor;
}

void Compressors::run() {
  while (const std::shared_ptr<CompressionJob> job = thread_->take()) {
    --away_;
    job->away = false;
    input_bytes_.add(job->input.size());
    output_bytes_.add(job->output.size());
    if (job->task != nullptr) {
      poller_.schedule_soon(*job->task);
    } else {
      memory_ -= job->memory;
    }
  }
}

void Compressors::report(base::MetricSink& sink) const {
  for (size_t i = 0; i < responses_.size(); ++i) {
    sink.counter("compressed_responses_total", "Responses that were compressed, by coding.",
                 {{"coding", name_of(static_cast<balancer::Coding>(i))}}, responses_[i].value());
  }
  sink.counter("compression_skipped_total",
               "Responses sent as they were, since compression was at its limit.", {},
               skipped_.value());
  constexpr std::string_view kHelp = "Bytes before and after compression.";
  sink.counter("compression_bytes_total", kHelp, {{"side", "input"}}, input_bytes_.value());
  sink.counter("compression_bytes_total", kHelp, {{"side", "output"}}, output_bytes_.value());
}

Compressor::~Compressor() {
  job_->task = nullptr;
  job_->abandoned = true;
  if (!job_->away) owner_.memory_ -= job_->memory;
}

size_t Compressor::room() const {
  return kPiece - std::min(kPiece, input_.size());
}

std::string_view Compressor::output() const {
  return job_->away ? std::string_view() : std::string_view(job_->output).substr(taken_);
}

void Compressor::advance() {
  if (job_->away || job_->last || job_->failed || !output().empty()) return;
  if (!ended_ && (input_.empty() || (at_once_ && room() > 0))) return;
  job_->input.swap(input_);
  input_.clear();
  job_->output.clear();
  taken_ = 0;
  job_->last = ended_;
  job_->away = true;
  ++owner_.away_;
  owner_.thread_->give(job_);
}

bool Compressor::is_done() const {
  return !job_->away && job_->last && output().empty();
}

bool Compressor::has_failed() const {
  return !job_->away && job_->failed;
}

size_t Compressor::memory() const {
  return job_->memory;
}

}  // namespace quicedge::proxy

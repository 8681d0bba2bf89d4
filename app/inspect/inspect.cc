#include "app/inspect/inspect.h"

#include <fmt/core.h>
#include <unistd.h>

#include <map>

#include "app/inspect/attempts.h"
#include "app/inspect/capture.h"
#include "balancer/routing.h"

namespace quicedge::app {
namespace {

using namespace std::chrono_literals;

// One line on a terminal's standard error, from when a run has taken half a second.
class Progress {
 public:
  explicit Progress(const Input& input) : input_(input) {}

  void update(uint64_t frames) {
    if (!on_terminal_ || frames % 1024 != 0 || std::chrono::steady_clock::now() < due_) return;
    due_ = std::chrono::steady_clock::now() + 200ms;
    const uint64_t size = input_.size();
    fmt::print(stderr, "\r{} frames, {} MiB{}\033[K", frames, input_.position() >> 20,
               size > 0 ? fmt::format(", {}%", input_.position() * 100 / size) : "");
    shown_ = true;
  }

  void clear() {
    if (std::exchange(shown_, false)) fmt::print(stderr, "\r\033[K");
  }

 private:
  const Input& input_;
  bool on_terminal_ = isatty(STDERR_FILENO) != 0;
  bool shown_ = false;
  base::Instant due_ = std::chrono::steady_clock::now() + 500ms;
};

// Without the pools' servers and files, which a capture does not need. A capture shows no token
// that we could validate, so no pool counts as accepting our Retry packets.
balancer::Routing routing_of(const config::Config& config) {
  return balancer::Routing(
      {config.routing.routes, std::vector<balancer::PoolSettings>(config.routing.pools.size())});
}

class Inspection {
 public:
  Inspection(const InspectOptions& options, Input& input)
      : options_(options), input_(input), capture_(input), progress_(input) {}

  Exit run(const config::Config& config) {
    const balancer::Routing routing = routing_of(config);
    Attempts attempts(config.versions, config.edge.admission,
                      config.routing.routes.empty() ? nullptr : balancer::check_route,
                      [this](const Finding& finding) { print(finding); });
    routing.attach_to(attempts.listener());
    attempts.listener().set_ech_keys(config.edge.tls.ech_keys);
    while (const auto frame = capture_.next()) {
      progress_.update(++frames_);
      if (const auto datagram = find_datagram(frame->link_type, frame->bytes)) {
        attempts.add(*datagram, frame->time);
      } else if (!is_known_link(frame->link_type)) {
        ++unreadable_[frame->link_type];
      }
    }
    attempts.finish();
    progress_.clear();
    if (!options_.json) print_summary();
    return warn();
  }

 private:
  void print(const Finding& finding) {
    if (output_on_terminal_) progress_.clear();
    if (decisions_.empty() && !options_.json) fmt::print("{}\n", table_heading());
    ++decisions_[finding.decision];
    fmt::print("{}\n", options_.json ? to_json(finding) : to_table_row(finding));
    if (input_.size() == 0) std::fflush(stdout);  // a pipe may be a live capture
  }

  void print_summary() const {
    std::string counts;
    for (const auto& [decision, count] : decisions_) {
      counts += fmt::format("{}{} {}", counts.empty() ? "\n" : ", ", count, to_string(decision));
    }
    fmt::print("{} in {} frame{}.\n", counts.empty() ? "No QUIC first flight" : counts, frames_,
               frames_ == 1 ? "" : "s");
  }

  Exit warn() const {
    uint64_t skipped = 0;
    for (const auto& [link_type, count] : unreadable_) {
      complain(
          fmt::format("warning: skipped {} frames of link type {}; capture on Ethernet, raw "
                      "IP, loopback, PPP or `any`",
                      count, link_type));
      skipped += count;
    }
    const std::string& fault = capture_.fault();
    const bool cut_off = fault.starts_with("truncated") || fault.ends_with("cut off");
    if (!fault.empty()) {
      complain(fmt::format("warning: the capture is {} after {} frames: {}",
                           cut_off ? "cut off" : "damaged", frames_, fault));
    }
    const bool nothing_read = skipped > 0 && skipped == frames_;
    return nothing_read || (!fault.empty() && !cut_off) ? Exit::failed : Exit::done;
  }

  const InspectOptions& options_;
  const Input& input_;
  Capture capture_;
  Progress progress_;
  bool output_on_terminal_ = isatty(STDOUT_FILENO) != 0;
  uint64_t frames_ = 0;
  std::map<Finding::Decision, uint64_t> decisions_;
  std::map<int, uint64_t> unreadable_;  // frames, by link type
};

}  // namespace

Exit inspect(const InspectOptions& options) {
  const auto config = options.config.empty()
                          ? config::Config{}
                          : load_config(options.config, config::Scope::whole_or_versions);
  if (!config) return Exit::usage;
  if (options.capture == "-" && isatty(STDIN_FILENO) != 0) {
    complain("standard input is a terminal; name a capture file, or pipe one in.");
    return Exit::usage;
  }

  std::optional<Input> input;
  std::optional<Inspection> inspection;
  try {
    inspection.emplace(options, input.emplace(options.capture));
  } catch (const std::runtime_error& error) {
    complain(fmt::format("cannot read {}: {}", options.capture, error.what()));
    return Exit::failed;
  }
  return inspection->run(*config);
}

}  // namespace quicedge::app

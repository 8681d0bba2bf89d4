#include "app/trace/trace.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include "app/config/units.h"
#include "app/control/client.h"
#include "app/run/signals.h"
#include "app/trace/output.h"
#include "base/log.h"
#include "wire/host_name.h"

namespace quicedge::app {

namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// The trace of one process. After an upgrade, the next one needs another.
class Attachment {
 public:
  Attachment(const std::string& socket, const boost::json::object& request) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC | O_NONBLOCK) != 0)
      throw std::system_error(errno, std::generic_category(), "pipe");
    pipe_ = base::Descriptor(ends[0]);
    const base::Descriptor far_end(ends[1]);
    fcntl(pipe_.get(), F_SETPIPE_SZ, 1 << 20);
    auto [channel, reply] = ask(socket, request, std::array{far_end.get()});
    channel_ = std::move(channel);
    if (reply.body["old_processes"].is_int64() && reply.body["old_processes"] != 0) {
      complain("connections from before the last upgrade are not traced");
    }
  }

  int descriptor() const { return pipe_.get(); }

  // False once the process has closed the pipe.
  bool read(TraceOutput& output) {
    std::array<char, 65536> block;
    const ssize_t size = ::read(pipe_.get(), block.data(), block.size());
    unread_.append(block.data(), std::max<ssize_t>(size, 0));
    size_t start = 0;
    for (size_t end = 0; (end = unread_.find('\n', start)) != std::string::npos; start = end + 1) {
      output.take(std::string_view(unread_).substr(start, end - start));
    }
    unread_.erase(0, start);
    output.flush();
    return size != 0;
  }

  // Sends "count" or "stop". Returns how many more lines the process has left out.
  uint64_t tell(std::string_view type) {
    channel_->send({{"type", type}});
    const auto reply = channel_->receive(5s);
    const uint64_t before = lost_;
    if (reply) lost_ = reply->body.at("lines").to_number<uint64_t>();
    return lost_ - before;
  }

 private:
  base::Descriptor pipe_;
  std::optional<Channel> channel_;
  std::string unread_;
  uint64_t lost_ = 0;
};

void say_left_out(uint64_t lines, std::string_view why) {
  if (lines > 0)
    complain(fmt::format("left out {} steps, datagrams or qlog records, {}", lines, why));
}

// Says whether it was we who ended it.
bool follow(Attachment& attachment, TraceOutput& output, const Signals& signals,
            base::Instant deadline) {
  constexpr std::string_view kWhy = "which came too fast; narrow the trace with --client or --sni";
  bool stopping = false;
  for (base::Instant counted = Clock::now(); attachment.read(output);) {
    const int signal = signals.wait(100ms, {attachment.descriptor()});
    if (stopping && signal != 0) break;
    if (!stopping && (signal != 0 || Clock::now() >= deadline)) {
      stopping = true;
      say_left_out(attachment.tell("stop"), kWhy);
    } else if (Clock::now() - counted >= 1s) {
      say_left_out(attachment.tell("count"), kWhy);
      counted = Clock::now();
    }
  }
  say_left_out(attachment.tell("count"), kWhy);
  return stopping;
}

}  // namespace

Exit trace(const TraceOptions& options) {
  const auto duration = config::parse_duration(options.duration);
  const std::string name = wire::canonical_host(options.server_name);
  const auto refuse = [](std::string_view message) {
    complain(message);
    return Exit::usage;
  };
  if (!duration) return refuse("--for takes a duration with a unit, such as 30s or 10m.");
  if (!options.client.empty() && !wire::Prefix::parse(options.client)) {
    return refuse("--client takes an IP address or a prefix, such as 192.0.2.0/24.");
  }
  if (!options.server_name.empty() &&
      !wire::is_host_name(name.substr(name.starts_with("*.") ? 2 : 0))) {
    return refuse("--sni takes a host name in ASCII, such as example.com or *.example.com.");
  }
  const auto config = load_config(options.config, config::Scope::process);
  if (!config) return Exit::usage;

  umask(077);  // the files hold clients' traffic
  fill_standard_descriptors();

  const Signals signals;
  const boost::json::object request = {{"type", "trace"},
                                       {"client", options.client},
                                       {"sni", name},
                                       {"pcap", !options.capture_file.empty()},
                                       {"qlog", !options.qlog_directory.empty()}};
  const base::Instant deadline = Clock::now() + *duration;
  const std::string socket = find_control_socket(*config);
  std::optional<TraceOutput> output;
  for (;;) {
    Attachment attachment = signals.unblocked([&] { return Attachment(socket, request); });
    if (!output) output.emplace(options);  // only now, since it overwrites files
    base::write_plain_line("Tracing; Ctrl-C ends it");
    if (follow(attachment, *output, signals, deadline)) break;
    const bool upgraded = Channel::connect(socket).has_value();
    complain(upgraded ? "following the new process" : "the server has stopped");
    if (!upgraded) break;
  }
  say_left_out(output->left_out(), "beyond the limits of 1 GiB and 1,000 qlog files");
  return Exit::done;
}

}  // namespace quicedge::app

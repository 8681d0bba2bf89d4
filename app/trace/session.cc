#include "app/trace/session.h"

#include "base/log.h"

namespace quicedge::app {

void TraceSession::start(Channel& channel, ControlMessage request) {
  poll();
  if (on_)
    throw std::runtime_error(
        fmt::format("process {} is tracing already; end that trace first", channel_->peer_pid()));
  const wire::TraceFilter filter{wire::Prefix::parse(request.text("client")), request.text("sni"),
                                 request.body.at("pcap").as_bool(),
                                 request.body.at("qlog").as_bool()};
  if (!pipe_) pipe_.emplace("the trace", "");
  while (queues_.size() < instance_.dataplane().settings().workers)
    queues_.push_back(pipe_->add_queue());
  pipe_->write_to(std::move(request.descriptors.at(0)));
  lost_before_ = pipe_->lost_lines();
  channel_ = std::move(channel);
  on_ = true;
  instance_.trace_to(queues_, filter);
  channel_->send(
      {{"type", "tracing"}, {"old_processes", instance_.dataplane().old_processes().size()}});
  base::log_info("Process {} has begun a trace", channel_->peer_pid());
}

// Every message is answered with the number of lines that were left out.
void TraceSession::poll() {
  if (!channel_) return;
  if (const auto message = channel_->receive()) {
    if (message->is("stop")) stop_tracing();
    if (!channel_->send({{"type", "lost"}, {"lines", pipe_->lost_lines() - lost_before_}}))
      return end();
  }
  if (channel_->is_closed()) end();
}

void TraceSession::end() {
  stop_tracing();
  channel_.reset();
}

void TraceSession::stop_tracing() {
  if (!on_) return;
  instance_.trace_to({}, {});
  pipe_->write_to(base::Descriptor());
  on_ = false;
}

}  // namespace quicedge::app

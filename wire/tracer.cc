#include "wire/tracer.h"

namespace quicedge::wire {

namespace {

// A trace of a flood must not add much to it.
constexpr unsigned kStepsPerSecond = 10'000;
constexpr size_t kMaxNamedClients = 65'536;

}  // namespace

void Tracer::trace_to(Queue queue, TraceFilter filter) {
  trace_ = std::move(queue);
  filter_ = trace_ ? std::move(filter) : TraceFilter{};
  named_clients_.clear();
  earlier_qlogs_ = last_qlog_;
}

bool Tracer::matches(const Endpoint& client, std::string_view name) const {
  if (filter_.clients && !filter_.clients->contains(client.address)) return false;
  const std::string_view wanted = filter_.server_name;
  if (wanted.starts_with("*.")) return name.ends_with(wanted.substr(1));
  return wanted.empty() || wanted == name;
}

bool Tracer::is_captured(const Endpoint& client) const {
  return captures_by_name() ? named_clients_.contains(client) : matches(client, {});
}

void Tracer::write(base::LogQueue& queue, const auto& describe) {
  line_.clear();
  const bool whole = base::had_memory_for([&] {
    base::JsonLine line(line_, now_.wall, calendar_);
    describe(line);
    line.finish();
  });
  if (whole) {
    queue.push(line_);
  } else {
    queue.lose();
  }
}

void Tracer::write_step(const Endpoint& client, std::string_view event, const Describe& describe) {
  if (!step_rate_.take(kStepsPerSecond, now_.steady)) return trace_->lose();
  write(*trace_, [&](base::JsonLine& line) {
    if (captures_by_name() && named_clients_.size() < kMaxNamedClients)
      named_clients_.insert(client);
    line.text("client", client.to_string());
    line.text("event", event);
    describe(line);
  });
}

void Tracer::write_end(const Endpoint& client, std::string_view name, const Describe& describe) {
  if (follows(client, name)) write_step(client, "close", describe);
  if (!log_) return;
  write(*log_, [&](base::JsonLine& line) {
    line.text("client", client.to_string());
    describe(line);
  });
}

void Tracer::write_datagram(Direction direction, const Path& path, Bytes payload) {
  if (!is_captured(path.remote)) return;
  write(*trace_, [&](base::JsonLine& line) {
    const bool sent = direction == Direction::sent;
    line.text("event", "datagram");
    line.number("microseconds", now_.wall.time_since_epoch() / std::chrono::microseconds(1));
    line.text("from", (sent ? path.local : path.remote).to_string());
    line.text("to", (sent ? path.remote : path.local).to_string());
    line.text("payload", to_hex(payload));
  });
}

void Tracer::qlog(uint32_t number, Bytes first_id, std::string_view record) {
  if (number <= earlier_qlogs_ || record.empty()) return;
  write(*trace_, [&](base::JsonLine& line) {
    line.text("event", "qlog");
    line.text("id", to_hex(first_id));
    line.text("record", record);
  });
}

}  // namespace quicedge::wire

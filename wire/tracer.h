#pragma once

#include <functional>
#include <memory>
#include <set>
#include "base/json_line.h"
#include "base/log_file.h"
#include "base/out_of_memory.h"
#include "base/rate_limit.h"
#include "wire/datagram.h"

namespace quicedge::wire {

// Which connections `quicedge trace` follows, and what it wants of them.
struct TraceFilter {
  std::optional<Prefix> clients;
  std::string server_name;  // canonical, or "*." and a name; empty matches all
  bool datagrams = false;
  bool qlog = false;
};

// One worker's output for `quicedge trace` and for the connection log: JSON lines, into queues that
// another thread empties. While both are off, each call costs one test. Nothing here throws.
class Tracer {
 public:
  using Queue = std::shared_ptr<base::LogQueue>;
  enum class Direction : uint8_t { received, sent };

  // A null queue turns it off.
  void trace_to(Queue queue, TraceFilter filter);
  void log_connections_to(Queue queue) { log_ = std::move(queue); }
  void set_time(const base::Now& now) { now_ = now; }

  bool is_on() const { return trace_ != nullptr; }
  bool is_active() const { return trace_ || log_; }
  // `name` is the connection's SNI, canonical; it is empty if there is none, or it is not known.
  bool follows(const Endpoint& client, std::string_view name) const {
    return is_on() && matches(client, name);
  }
  bool wants_end(const Endpoint& client, std::string_view name) const {
    return log_ || follows(client, name);
  }

  // One step of a connection. `describe` takes a JsonLine, and is called only if it is wanted.
  void step(const Endpoint& client, std::string_view name, std::string_view event, auto describe) {
    if (follows(client, name)) [[unlikely]]
      write_step(client, event, std::ref(describe));
  }
  // The last step, which is also the connection's line in the log.
  void end(const Endpoint& client, std::string_view name, auto describe) {
    if (wants_end(client, name)) [[unlikely]]
      write_end(client, name, std::ref(describe));
  }

  bool captures() const { return filter_.datagrams; }
  // Whether a client's datagrams are captured only once a step has shown its name.
  bool captures_by_name() const { return captures() && !filter_.server_name.empty(); }
  bool is_captured(const Endpoint& client) const;
  void datagram(Direction direction, const Path& path, Bytes payload) {
    if (captures()) [[unlikely]]
      write_datagram(direction, path, payload);
  }

  // Zero if no qlog is wanted for this new connection. Otherwise, a number for qlog().
  uint32_t start_qlog(const Endpoint& client, std::string_view name) {
    return filter_.qlog && matches(client, name) ? ++last_qlog_ : 0;
  }
  void qlog(uint32_t number, Bytes first_id, std::string_view record);

 private:
  using Describe = std::function<void(base::JsonLine&)>;

  bool matches(const Endpoint& client, std::string_view name) const;
  void write_step(const Endpoint& client, std::string_view event, const Describe& describe);
  void write_end(const Endpoint& client, std::string_view name, const Describe& describe);
  void write_datagram(Direction direction, const Path& path, Bytes payload);
  void write(base::LogQueue& queue, const auto& describe);

  Queue trace_, log_;
  TraceFilter filter_;
  base::Now now_;
  base::RateLimit step_rate_;
  std::set<Endpoint> named_clients_;
  uint32_t last_qlog_ = 0;
  uint32_t earlier_qlogs_ = 0;  // those up to this number belong to traces that have ended
  base::Calendar calendar_;
  std::string line_;
};

}  // namespace quicedge::wire

#pragma once

#include <functional>

#include "engine/context.h"

namespace quicedge::engine {

// One worker's terminated connections. It does no I/O of its own and reads no clock: datagrams
// come through deliver() and leave through the context's sink, at the time of its timer queue.
class Engine {
 public:
  // The context outlives the engine.
  explicit Engine(Context& context);
  // Closes the connections that are still open.
  ~Engine();

  // Gives a datagram to its connection, or returns false if there is none.
  bool deliver(const wire::Datagram& datagram, wire::Bytes dcid);
  // Takes an accepted flight. Its handshake starts in a later poll().
  void accept(std::unique_ptr<negotiation::FirstFlight> flight);
  // Discards the oldest connection whose handshake has started and is not complete, if any.
  void evict_half_open();
  // Calls `answer` for each queued flight whose address is not validated, and discards the flight
  // if it returns true.
  void withdraw_unproven(const std::function<bool(const negotiation::FirstFlight&)>& answer);

  // Lets the connections that have work send, and then starts up to `handshakes` new ones.
  // Returns whether there was any work.
  bool poll(size_t handshakes);
  // Whether poll() has more to do at once.
  bool busy() const;
  // Whether any of that is a handshake to start, or to continue after a HelloRetryRequest.
  bool has_handshakes() const;
  // Accepted flights whose handshake has not started.
  size_t backlog() const;

  // Makes the next poll() apply the limits on memory, which a reload may have lowered.
  void recheck_memory();
  // Starts a graceful shutdown: each connection closes when its streams have ended.
  void drain();
  // Tells a trace that has just begun of the connections that are open.
  void announce_connections() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace quicedge::engine

// Two whole workers on one thread and a virtual clock, with DPDK's ring driver for their device.
#pragma once

#include <functional>
#include <memory>

#include "base/instant.h"
#include "crypto/secret.h"

namespace quicedge::fuzz {

// It listens where test::Frame sends to. "nat.test" and "dsr.test" are passed through to the
// servers at 192.0.2.100 and .101; other names are answered here, at length under /long.
class Machine {
 public:
  static constexpr uint32_t kServerId = 1;
  static crypto::ClusterSecret secret();

  // `settings` picks among a few configurations. `wire` gets every frame that is sent, and must not
  // call back.
  Machine(uint8_t settings, std::function<void(wire::Bytes frame)> wire);
  // Requires that every buffer is back.
  ~Machine();

  base::Instant now() const;
  // The frame waits for the next pass().
  void receive(wire::Bytes frame, unsigned queue);
  // Works until there is nothing to do before that much time has gone by.
  void pass(base::Duration time);
  void reload(uint8_t settings);
  void drain();
  // Whether there is no connection, request, first flight or flow.
  bool holds_nothing() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace quicedge::fuzz

#pragma once

#include "base/instant.h"
#include "passthrough/id_mark.h"
#include "wire/datagram.h"

namespace quicedge::passthrough {

// Milliseconds that wrap around, which is enough for ages of up to 49 days.
class Tick {
 public:
  Tick() = default;
  explicit Tick(base::Instant time)
      : count_(static_cast<uint32_t>(time.time_since_epoch() / std::chrono::milliseconds(1))) {}

  base::Duration operator-(Tick earlier) const {
    return std::chrono::milliseconds(count_ - earlier.count_);
  }

  // The clock is the machine's, so this means the same in another process.
  uint32_t& count() { return count_; }

 private:
  uint32_t count_ = 0;
};

// One client address and port, passed through to one server. Its connections share it. A client
// that migrates gets a new flow, so that the server sees the new path and validates it (RFC 9000
// §9.3). This is all that forwarding a datagram reads, in one cache line.
struct alignas(64) Flow {
  wire::Endpoint client;
  wire::MacAddress client_mac{};
  uint16_t vlan = 0;
  uint16_t port = 0;  // ours toward the server; zero without NAT
  uint8_t listener = 0;
  uint8_t source = 0;  // which of our addresses goes with `port`
  bool live : 1 = false;
  bool tagged : 1 = false;
  bool handshaking : 1 = false;  // no short header has followed the latest first flight
  bool heard_server : 1 = false;
  bool client_continued : 1 = false;  // it has sent since then, with an ID that we do not know
  bool answered : 1 = false;          // the client has shown that it gets the server's packets
  bool proven : 1 = false;            // by more than packets that a forger could have sent too
  bool recorded : 1 = false;          // the trace or the connection log wants to know of its end
  uint8_t packets = 0;                // from the client, up to 255
  uint32_t server = 0;
  Tick last_seen;
  std::array<IdMark, 3> ids;  // the server's, the newest first

  wire::Hop hop() const { return {client_mac, tagged ? std::optional(vlan) : std::nullopt}; }
  void set_hop(const wire::Hop& hop) {
    client_mac = hop.mac;
    tagged = hop.vlan.has_value();
    vlan = hop.vlan.value_or(0);
  }
  // Whether `bytes` begin with one of its IDs.
  bool has_id(wire::Bytes bytes) const {
    return ids[0].begins(bytes) || ids[1].begins(bytes) || ids[2].begins(bytes);
  }
};
static_assert(sizeof(Flow) == 64);

// What only handshakes and new IDs need of a flow.
struct FlowHistory {
  // Hashes of the IDs in the latest first flight.
  uint32_t first_dcid = 0;
  uint32_t scid = 0;
  Tick last_new_id;
  bool inherited = false;  // it counts in InheritedFlows
};

}  // namespace quicedge::passthrough

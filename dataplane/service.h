// The seam between a worker's frames and what it runs above UDP.
#pragma once

#include "base/metrics.h"
#include "wire/datagram.h"
#include "wire/header.h"

namespace quicedge::dataplane {

// What the burst parser made of the QUIC invariants (RFC 8999).
enum class QuicClass : uint8_t {
  short_header,
  long_header,      // of a version in wire::kVersions
  unknown_version,  // any other long header, Version Negotiation included
  other_port,       // not parsed: it is for no listener, but may be a server's reply to NAT
};

// A datagram for one of the listeners, still in its frame.
struct Arrival {
  wire::Path path;
  wire::Ecn ecn{};
  wire::MutableBytes payload;  // never empty
  QuicClass kind{};
  bool steered = false;  // it came by ring, and must not be steered again without an errand
  uint32_t errand = 0;   // the service's own; it goes along when the datagram is steered

  // The service's answer.
  enum class Action : uint8_t {
    release,    // consumed, or dropped and counted
    reply,      // the first `reply_size` bytes of the payload go back where it came from
    steer,      // it belongs to worker `owner`
    translate,  // it goes on along `path`, which the service has rewritten
    redirect,   // it goes on as it is, to `path.hop`
  } action = Action::release;
  uint16_t reply_size = 0;
  uint16_t owner = 0;
};

// One per worker, and called on that worker's thread alone, but for report().
class Service {
 public:
  virtual ~Service() = default;

  virtual void receive(std::span<Arrival> burst, const base::Now& now) = 0;
  // Whether receive() is to get QuicClass::other_port too.
  virtual bool takes_other_ports() const { return false; }
  // Sees each frame of ARP or ICMP first, and says whether it has consumed it.
  virtual bool overhear(wire::Bytes /*frame*/) { return false; }
  // Once a turn, after receive(): timers, backends, sending. Says whether it did any work.
  virtual bool poll(const base::Now& now) = 0;

  // An idle worker may sleep until this time, or until this descriptor is readable (-1: none).
  virtual base::Instant next_deadline() const = 0;
  virtual int wake_descriptor() const = 0;

  virtual void report(base::MetricSink& sink) const = 0;
};

}  // namespace quicedge::dataplane

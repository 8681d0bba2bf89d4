// The interface between a worker's frames and what it runs above UDP.
#pragma once

#include <functional>
#include <memory>

#include "base/metrics.h"
#include "dataplane/frame/rss.h"
#include "dataplane/old_processes.h"
#include "dataplane/worker_channel.h"
#include "wire/access_list.h"
#include "wire/datagram.h"
#include "wire/drop.h"
#include "wire/header.h"
#include "wire/tracer.h"

namespace quicedge::dataplane {

// How the burst parser classified a datagram, by the QUIC invariants (RFC 8999).
enum class QuicClass : uint8_t {
  short_header,
  long_header,      // of a version in wire::kVersions
  unknown_version,  // any other long header, Version Negotiation included
  other_port,       // not parsed: it is for no listener, but may be a server's reply to NAT
  icmp_error,  // about a listener's datagram, whose path it has; its payload is the whole frame
};

// What is to become of a datagram's frame.
struct Disposition {
  // Wide enough to leave no padding, so that a Disposition is built in a register.
  enum class Action : uint16_t {
    unrouted,        // nobody has claimed it so far; if that stays so, it is dropped and counted
    consumed,        // it has been read, copied, or dropped and counted
    reply,           // the first `value` bytes of its payload go back to the sender
    steer,           // it goes to worker number `value`
    translate,       // it goes on along the arrival's path, which the service has rewritten
    encapsulate,     // it goes into a tunnel along that path; see encapsulate_frame()
    redirect,        // it goes on unchanged, to the next hop in that path
    to_old_process,  // it goes to worker number `value` of the old process with index `steer_tag`
  };

  Action action = Action::unrouted;
  uint16_t value = 0;
  uint32_t steer_tag = 0;  // the other worker finds it in Arrival::steer_tag

  static Disposition unrouted() { return {}; }
  static Disposition consumed() { return {Action::consumed}; }
  // An empty reply is none.
  static Disposition reply(size_t size) {
    return {size > 0 ? Action::reply : Action::consumed, static_cast<uint16_t>(size)};
  }
  static Disposition steer(unsigned worker, uint32_t tag = 0) {
    return {Action::steer, static_cast<uint16_t>(worker), tag};
  }
  static Disposition translate(bool proxy_header = false) {
    return {Action::translate, proxy_header};
  }
  static Disposition encapsulate() { return {Action::encapsulate}; }
  static Disposition redirect() { return {Action::redirect}; }
  static Disposition to_old_process(uint32_t index, unsigned worker) {
    return {Action::to_old_process, static_cast<uint16_t>(worker), index};
  }

  bool is_routed() const { return action != Action::unrouted; }
};

// Counts a datagram that goes no further.
inline Disposition drop(wire::DropCounters& drops, wire::Drop reason) {
  drops.count(reason);
  return Disposition::consumed();
}

// A datagram for one of our addresses, still in its frame.
struct Arrival {
  wire::Path path;
  wire::Ecn ecn{};
  wire::MutableBytes payload;  // never empty
  QuicClass kind{};
  // It came from another worker. To rule out loops, it may be steered again only with a tag.
  bool steered = false;
  bool tunnelled = false;  // not known once it has been steered
  uint32_t steer_tag = 0;
  Disposition disposition;  // the service's answer
};

// One per worker, and called on that worker's thread alone, except for report().
class Service {
 public:
  virtual ~Service() = default;

  // Sets the disposition of each arrival.
  virtual void receive(std::span<Arrival> burst, const base::Now& now) = 0;
  // Whether receive() is to get QuicClass::other_port too.
  virtual bool takes_other_ports() const { return false; }
  // Whose GUE and IP-in-IP packets are unwrapped. Null if nobody's are.
  virtual const wire::PrefixSet* tunnel_senders() const { return nullptr; }
  // Sees each ARP or ICMP frame before the worker answers it, and says whether it has consumed it.
  virtual bool on_link_frame(wire::Bytes /*frame*/) { return false; }
  // The same for a frame that is neither of those nor UDP, which is otherwise dropped.
  virtual bool on_other_protocol(wire::Bytes /*frame*/) { return false; }
  // What another worker's service has posted to this one.
  virtual void on_message(const Message& /*message*/) {}
  // After a full burst from the device: whether poll() should come before the next one.
  virtual bool is_urgent() const { return false; }
  // Before each poll(): whether the device has more frames than this turn has taken.
  virtual void set_behind(bool /*behind*/) {}
  // Once a turn, after receive(): timers, backends, sending. Says whether it did any work.
  virtual bool poll(const base::Now& now) = 0;

  // An idle worker may sleep until this time, or until this descriptor is readable (-1: none).
  virtual base::Instant next_deadline() const = 0;
  virtual int wake_descriptor() const = 0;
  // How many events that descriptor has brought.
  virtual uint64_t socket_events() const { return 0; }

  virtual void report(base::MetricSink& sink) const = 0;
};

// What a worker lends to its Service. The references outlive the Service.
struct WorkerContext {
  WorkerChannel& channel;  // it also knows this worker's number, and how many there are
  wire::DatagramSink& sink;
  wire::DropCounters& drops;  // the worker reports these; the Service must not
  wire::Tracer& tracer;
  const OldProcessLinks& old_processes;
  wire::MacAddress mac;
  std::function<void(wire::Bytes frame)> send_frame;  // copies it, headers and all
  base::Now started;
  std::shared_ptr<const Rss> rss;  // the same on every worker; null if it is not known
};

using ServiceFactory = std::function<std::unique_ptr<Service>(const WorkerContext&)>;

}  // namespace quicedge::dataplane

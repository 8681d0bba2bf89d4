#pragma once

#include "base/rate_limit.h"
#include "dataplane/frame/icmp.h"
#include "passthrough/flows.h"
#include "wire/proxy_header.h"

namespace quicedge::passthrough {

// Forwards datagrams whose destination is known: in their own frames, or as copies. One that would
// no longer fit the MTU is dropped, and its sender gets ICMP "too big".
class Forwarder {
 public:
  using Arrival = dataplane::Arrival;
  using Disposition = dataplane::Disposition;

  Forwarder(const dataplane::WorkerContext& worker, const base::TimerQueue& clock, const Link& link,
            const Flows& flows);

  // For every method but NAT, which alone needs a flow.
  Disposition to_server(Arrival& arrival, const Target& target) {
    if (!*target.mac) return dataplane::drop(drops_, wire::Drop::no_neighbour);
    const Destination& destination = *target.destination;
    if (!fits(arrival, destination)) return Disposition::consumed();
    to_servers_.add();
    if (destination.method.forward != balancer::Forward::dsr) {
      // The outer headers begin in the cache line before the frame, which nothing has touched.
      __builtin_prefetch(arrival.payload.data() - 64, 1);
      destination.tunnel.enter(arrival.path, **target.mac);
      return Disposition::encapsulate();
    }
    arrival.path.hop = {**target.mac};
    return Disposition::redirect();
  }

  Disposition to_server(Arrival& arrival, FlowNumber number, const Flow& flow) {
    const Target& target = flows_.target(flow.server);
    if (flow.port == 0) return to_server(arrival, target);
    const Destination& destination = *target.destination;
    if (destination.reach == Destination::Reach::socket) [[unlikely]] {
      copy_to_server(arrival.payload, arrival.ecn, number);
      return Disposition::consumed();
    }
    if (!*target.mac) return dataplane::drop(drops_, wire::Drop::no_neighbour);
    if (!fits(arrival, destination)) return Disposition::consumed();
    arrival.path.local = {link_.sources()[flow.source], flow.port};
    arrival.path.remote = destination.address;
    arrival.path.hop = {**target.mac};
    to_servers_.add();
    return Disposition::translate(destination.method.proxy_protocol);
  }

  Disposition to_client(Arrival& arrival, const Flow& flow) {
    if (arrival.payload.size() > always_fits_ &&
        !fits(arrival.path, arrival.payload, sink_.max_payload(flow.client.address))) [[unlikely]] {
      return Disposition::consumed();
    }
    arrival.path.local = link_.listeners()[flow.listener];
    arrival.path.remote = flow.client;
    arrival.path.hop = flow.hop();
    to_clients_.add();
    return Disposition::translate();
  }

  Disposition to_peer(Arrival& arrival, const Tunnel& tunnel, const Neighbours::Mac& mac);

  void copy_to_server(wire::Bytes payload, wire::Ecn ecn, FlowNumber number);
  // Sends the first `size` bytes of the sink's reserved space.
  void send_to_client(const Flow& flow, size_t size);
  // Sends a datagram as if it had arrived on its path, and counts nothing. `source` is for NAT.
  // False if there was no room.
  bool send_copy(const wire::Datagram& datagram, const wire::Endpoint& source,
                 const Destination& destination, const wire::MacAddress& next_hop);
  static bool send_copy(const wire::Datagram& datagram, const Destination& destination,
                        const LocalSocket& socket);
  // Passes on an error about a datagram from this server. With NAT, `source` is the flow's.
  void relay(dataplane::IcmpError error, const Target& target, const wire::Endpoint& source = {});

  uint64_t forwarded() const { return to_servers_.value() + to_clients_.value(); }
  void report(base::MetricSink& sink) const;

 private:
  bool fits(const Arrival& arrival, const Destination& destination) {
    return arrival.payload.size() <= always_fits_ ||
           fits(arrival.path, arrival.payload,
                max_payload(arrival.path.remote.address, destination));
  }
  bool fits(const wire::Path& arrived_on, wire::Bytes payload, size_t max_payload);
  size_t max_payload(const wire::IpAddress& client, const Destination& destination) const;
  // The frame has room before it for a tunnel's headers. `client` is whom it is from or about.
  void send_frame(wire::MutableBytes frame, const wire::Endpoint& client,
                  const Destination& destination, const wire::MacAddress& next_hop);

  wire::DatagramSink& sink_;
  wire::DropCounters& drops_;
  const wire::MacAddress mac_;
  const std::function<void(wire::Bytes)> send_frame_;
  const base::TimerQueue& clock_;
  const Link& link_;
  const Flows& flows_;
  const size_t always_fits_;
  base::RateLimit too_big_rate_;
  base::Counter to_servers_, to_clients_, to_peers_, too_big_sent_, errors_relayed_;
};

}  // namespace quicedge::passthrough

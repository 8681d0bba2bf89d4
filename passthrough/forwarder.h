#pragma once

#include "passthrough/flows.h"

namespace quicedge::passthrough {

// Forwards datagrams whose destination is known: in their own frames, or as copies.
class Forwarder {
 public:
  using Disposition = dataplane::Disposition;

  Forwarder(const dataplane::WorkerContext& worker, const Link& link)
      : sink_(worker.sink), drops_(worker.drops), link_(link) {}

  // Direct server return, which needs no flow.
  Disposition redirect(dataplane::Arrival& arrival, const Target& target) {
    if (!*target.mac) return dataplane::drop(drops_, wire::Drop::no_neighbour);
    arrival.path.hop = {**target.mac};
    to_servers_.add();
    return Disposition::redirect();
  }

  Disposition to_server(dataplane::Arrival& arrival, const Flow& flow, const Target& target) {
    if (flow.port == 0) return redirect(arrival, target);
    if (!*target.mac) return dataplane::drop(drops_, wire::Drop::no_neighbour);
    arrival.path.local = {link_.sources()[flow.source], flow.port};
    arrival.path.remote = target.destination->address;
    arrival.path.hop = {**target.mac};
    to_servers_.add();
    return Disposition::translate();
  }

  Disposition to_client(dataplane::Arrival& arrival, const Flow& flow) {
    arrival.path.local = link_.listeners()[flow.listener];
    arrival.path.remote = flow.client;
    arrival.path.hop = flow.hop();
    to_clients_.add();
    return Disposition::translate();
  }

  void copy_to_server(wire::Bytes payload, wire::Ecn ecn, const Flow& flow, const Target& target) {
    if (!*target.mac) return drops_.count(wire::Drop::no_neighbour);
    const wire::Hop hop{**target.mac};
    const wire::Path path =
        flow.port == 0
            ? wire::Path{flow.client, link_.listeners()[flow.listener], hop}
            : wire::Path{
                  {link_.sources()[flow.source], flow.port}, target.destination->address, hop};
    if (payload.size() > sink_.max_payload(path.remote.address)) {
      return drops_.count(wire::Drop::too_big);
    }
    const wire::MutableBytes space = sink_.reserve();
    if (space.empty()) return drops_.count(wire::Drop::transmit_queue_full);
    std::ranges::copy(payload, space.begin());
    sink_.send(path, ecn, payload.size());
    to_servers_.add();
  }

  uint64_t forwarded() const { return to_servers_.value() + to_clients_.value(); }

  void report(base::MetricSink& sink) const {
    constexpr std::string_view kHelp = "Datagrams passed through, by direction.";
    sink.counter("forwarded_packets_total", kHelp, {{"to", "server"}}, to_servers_.value());
    sink.counter("forwarded_packets_total", kHelp, {{"to", "client"}}, to_clients_.value());
  }

 private:
  wire::DatagramSink& sink_;
  wire::DropCounters& drops_;
  const Link& link_;
  base::Counter to_servers_, to_clients_;
};

}  // namespace quicedge::passthrough

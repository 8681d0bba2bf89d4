#pragma once

#include "passthrough/flows.h"

namespace quicedge::passthrough {

// Sends datagrams on their way once that is known: in their own frames, or as copies.
class Forwarder {
 public:
  explicit Forwarder(const dataplane::WorkerContext& worker)
      : sink_(worker.sink), drops_(worker.drops) {}

  // `snapshot` lasts until the next call.
  void configure(const PassthroughSnapshot& snapshot) { snapshot_ = &snapshot; }

  // Without NAT, this needs no flow.
  void redirect(dataplane::Arrival& arrival, const Target& target) {
    if (!*target.mac) return drops_.count(wire::Drop::no_neighbour);
    arrival.path.hop = {**target.mac};
    arrival.action = dataplane::Arrival::Action::redirect;
    to_servers_.add();
  }

  void to_server(dataplane::Arrival& arrival, const Flow& flow, const Target& target) {
    if (flow.port == 0) return redirect(arrival, target);
    if (!*target.mac) return drops_.count(wire::Drop::no_neighbour);
    arrival.path.local = {snapshot_->sources[flow.source], flow.port};
    arrival.path.remote = target.backend->address;
    arrival.path.hop = {**target.mac};
    arrival.action = dataplane::Arrival::Action::translate;
    to_servers_.add();
  }

  void to_client(dataplane::Arrival& arrival, const Flow& flow) {
    arrival.path.local = snapshot_->listeners[flow.listener];
    arrival.path.remote = flow.client;
    arrival.path.hop = flow.hop();
    arrival.action = dataplane::Arrival::Action::translate;
    to_clients_.add();
  }

  void copy_to_server(wire::Bytes payload, wire::Ecn ecn, const Flow& flow, const Target& target) {
    if (!*target.mac) return drops_.count(wire::Drop::no_neighbour);
    const wire::Hop hop{**target.mac};
    const wire::Path path =
        flow.port == 0
            ? wire::Path{flow.client, snapshot_->listeners[flow.listener], hop}
            : wire::Path{
                  {snapshot_->sources[flow.source], flow.port}, target.backend->address, hop};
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
    constexpr std::string_view kHelp = "Datagrams passed through, by where they went.";
    sink.counter("forwarded_packets_total", kHelp, {{"to", "server"}}, to_servers_.value());
    sink.counter("forwarded_packets_total", kHelp, {{"to", "client"}}, to_clients_.value());
  }

 private:
  wire::DatagramSink& sink_;
  wire::DropCounters& drops_;
  const PassthroughSnapshot* snapshot_ = nullptr;
  base::Counter to_servers_, to_clients_;
};

}  // namespace quicedge::passthrough

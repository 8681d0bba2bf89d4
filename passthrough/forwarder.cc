#include "passthrough/forwarder.h"

#include "dataplane/frame/rewrite.h"

namespace quicedge::passthrough {
namespace {

using balancer::Forward;
using dataplane::Disposition;
using dataplane::IcmpError;
using wire::BinaryProxyHeader;
using wire::Drop;

constexpr size_t kTooBigPerSecond = 1000;

// For a frame that is made here, with room before it for a tunnel's headers.
class FrameSpace {
 public:
  wire::MutableBytes bytes() { return std::span(space_).subspan(dataplane::kRewriteHeadroom); }

 private:
  std::array<uint8_t, dataplane::kRewriteHeadroom + dataplane::kEthernetHeader + dataplane::kMaxMtu>
      space_;
};

BinaryProxyHeader proxy_header_for(const wire::Path& path) {
  return {path.remote, path.local, wire::ProxiedProtocol::udp};
}

}  // namespace

// Nothing adds more than a PROXY header for IPv6.
Forwarder::Forwarder(const dataplane::WorkerContext& worker, const base::TimerQueue& clock,
                     const Link& link, const Flows& flows)
    : sink_(worker.sink),
      drops_(worker.drops),
      mac_(worker.mac),
      send_frame_(worker.send_frame),
      clock_(clock),
      link_(link),
      flows_(flows),
      always_fits_(sink_.max_payload({}) - BinaryProxyHeader::kIpv6Size) {}

size_t Forwarder::max_payload(const wire::IpAddress& client, const Destination& destination) const {
  const auto [forward, proxy_protocol] = destination.method;
  if (forward != Forward::nat)
    return sink_.max_payload(client) - (is_tunnel(forward) ? destination.tunnel.overhead() : 0);
  const size_t header =
      client.is_v4() ? BinaryProxyHeader::kIpv4Size : BinaryProxyHeader::kIpv6Size;
  return sink_.max_payload(destination.address.address) - (proxy_protocol ? header : 0);
}

// The answer is smaller than the datagram, so a forged source gains nothing by it.
bool Forwarder::fits(const wire::Path& arrived_on, wire::Bytes payload, size_t max_payload) {
  if (payload.size() <= max_payload) return true;
  drops_.count(Drop::too_big);
  if (!too_big_rate_.take(kTooBigPerSecond, clock_.now().steady)) return false;
  std::array<uint8_t, IcmpError::kMaxFrame> space;
  send_frame_(write_icmp_error(space, mac_, arrived_on.hop,
                               IcmpError{.kind = IcmpError::Kind::too_big,
                                         .reporter = arrived_on.local.address,
                                         .path = {arrived_on.remote, arrived_on.local},
                                         .size = payload.size(),
                                         .quoted = payload,
                                         .max_payload = max_payload}));
  too_big_sent_.add();
  return false;
}

Disposition Forwarder::to_peer(Arrival& arrival, const Tunnel& tunnel, const Neighbours::Mac& mac) {
  if (!mac) return dataplane::drop(drops_, Drop::no_neighbour);
  const wire::Path path = arrival.path.on_wire();
  if (!fits(path, arrival.payload, sink_.max_payload(path.remote.address) - tunnel.overhead()))
    return Disposition::consumed();
  tunnel.enter(arrival.path, *mac);
  to_peers_.add();
  return Disposition::encapsulate();
}

void Forwarder::copy_to_server(wire::Bytes payload, wire::Ecn ecn, FlowNumber number) {
  const Flow& flow = flows_[number];
  const auto& [destination, mac, idle_timeout] = flows_.target(flow.server);
  const wire::Datagram datagram{flows_.client_path(flow), ecn, payload};
  if (const LocalSocket* socket = flows_.socket(number)) {
    if (!send_copy(datagram, *destination, *socket)) return drops_.count(Drop::local_server);
  } else {
    if (!*mac) return drops_.count(Drop::no_neighbour);
    if (!fits(datagram.path, payload, max_payload(flow.client.address, *destination))) return;
    if (!send_copy(datagram, flows_.server_path(flow).local, *destination, **mac))
      return drops_.count(Drop::transmit_queue_full);
  }
  to_servers_.add();
}

void Forwarder::send_to_client(const Flow& flow, size_t size) {
  sink_.send(flows_.client_path(flow), wire::Ecn::not_ect, size);
  to_clients_.add();
}

bool Forwarder::send_copy(const wire::Datagram& datagram, const Destination& destination,
                          const LocalSocket& socket) {
  if (!destination.method.proxy_protocol) return socket.send({}, datagram.payload);
  return socket.send(proxy_header_for(datagram.path).bytes(), datagram.payload);
}

bool Forwarder::send_copy(const wire::Datagram& datagram, const wire::Endpoint& source,
                          const Destination& destination, const wire::MacAddress& next_hop) {
  const auto& [arrived_on, ecn, payload] = datagram;
  if (payload.size() > max_payload(arrived_on.remote.address, destination)) return false;
  const auto [forward, proxy_protocol] = destination.method;
  const wire::Path path = forward == Forward::nat
                              ? wire::Path{source, destination.address, {next_hop}}
                              : wire::Path{arrived_on.remote, arrived_on.local, {next_hop}};
  if (is_tunnel(forward)) {
    FrameSpace space;
    const wire::MutableBytes frame =
        space.bytes().first(dataplane::header_size(path) + payload.size());
    std::ranges::copy(payload, frame.last(payload.size()).begin());
    write_datagram_headers(frame, mac_, path, ecn, dataplane::UdpChecksum::software);
    send_frame(frame, arrived_on.remote, destination, next_hop);
    return true;
  }
  const wire::MutableBytes space = sink_.reserve();
  if (space.empty()) return false;
  auto end = space.begin();
  if (proxy_protocol) end = std::ranges::copy(proxy_header_for(arrived_on).bytes(), end).out;
  end = std::ranges::copy(payload, end).out;
  sink_.send(path, ecn, end - space.begin());
  return true;
}

void Forwarder::send_frame(wire::MutableBytes frame, const wire::Endpoint& client,
                           const Destination& destination, const wire::MacAddress& next_hop) {
  if (is_tunnel(destination.method.forward)) {
    wire::Path outer{.remote = client};
    destination.tunnel.enter(outer, next_hop);
    frame = dataplane::encapsulate_frame(frame.data(), mac_, outer);
  }
  send_frame_(frame);
}

void Forwarder::relay(IcmpError error, const Target& target, const wire::Endpoint& source) {
  const Destination& destination = *target.destination;
  if (!*target.mac) return drops_.count(Drop::no_neighbour);
  const wire::Endpoint client = error.path.remote;
  if (destination.method.forward == Forward::nat) {  // RFC 5508 §4.2, and RFC 7915 between families
    error.path = {destination.address, source};
    error.reporter = source.address;
  }
  FrameSpace space;
  send_frame(write_icmp_error(space.bytes(), mac_, {**target.mac}, error), client, destination,
             **target.mac);
  errors_relayed_.add();
}

void Forwarder::report(base::MetricSink& sink) const {
  constexpr std::string_view kHelp = "Datagrams passed through, by direction.";
  sink.counter("forwarded_packets_total", kHelp, {{"to", "server"}}, to_servers_.value());
  sink.counter("forwarded_packets_total", kHelp, {{"to", "client"}}, to_clients_.value());
  sink.counter("peer_packets_total",
               "Datagrams forwarded to the peer that their connection ID names.", {},
               to_peers_.value());
  sink.counter("icmp_too_big_sent_total",
               "ICMP messages sent because a datagram was too big to forward.", {},
               too_big_sent_.value());
  sink.counter("icmp_errors_relayed_total", "ICMP errors passed on to passthrough servers.", {},
               errors_relayed_.value());
}

}  // namespace quicedge::passthrough

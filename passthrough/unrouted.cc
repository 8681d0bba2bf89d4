// The part of Passthrough for datagrams that no flow knew: QUIC-LB §4.2, steps 1, 3 and 4.
#include <bit>

#include "dataplane/frame/parser.h"
#include "passthrough/passthrough.h"

namespace quicedge::passthrough {
namespace {

using wire::Drop;

// A flow with more IDs than it can remember would otherwise swap them with every datagram.
constexpr base::Duration kNewIdPause = std::chrono::seconds(1);

// What rides with a datagram to the keeper of its ID, and back.
struct Errand {
  enum Kind : uint32_t { none, question, question_with_fallback, answer };

  Kind kind : 2;
  uint32_t id_size : 5;  // in an answer; zero if the ID is unknown
  uint32_t number : 25;  // the worker that asks, or the server
};

void send_on_errand(dataplane::Arrival& arrival, unsigned worker, Errand errand) {
  arrival.action = dataplane::Arrival::Action::steer;
  arrival.owner = worker;
  arrival.errand = std::bit_cast<uint32_t>(errand);
}

// In a short header, it runs on to the datagram's end.
wire::Bytes dcid_of(const dataplane::Arrival& arrival) {
  const wire::Bytes packet = arrival.payload;
  return wire::is_long_header(packet[0]) ? packet.subspan(6, packet[5]) : packet.subspan(1);
}

}  // namespace

void Passthrough::route_strays(std::span<dataplane::Arrival> burst, Mask strays) {
  std::array<dataplane::Arrival*, dataplane::kBurst> arrivals;
  std::array<wire::Bytes, dataplane::kBurst> ids;
  size_t count = 0;
  for (; strays != 0; strays &= strays - 1, ++count) {
    arrivals[count] = &burst[std::countr_zero(strays)];
    ids[count] = dcid_of(*arrivals[count]);
  }
  std::array<std::optional<balancer::IdRouter::Found>, dataplane::kBurst> found;
  snapshot().id_router.route(std::span(ids).first(count), found);

  for (size_t i = 0; i < count; ++i) {
    if (!found[i]) {
      route_by_table(*arrivals[i]);
      continue;
    }
    routed_by_id_.add();
    const Target& target = flows_.target(found[i]->server);
    if (target.backend->forward == balancer::Forward::dsr) {
      forwarder_.redirect(*arrivals[i], target);
    } else if (const FlowNumber flow = route_to(*arrivals[i], found[i]->server)) {
      if (may_take_new_id(flow)) flows_.learn(flow, IdMark(ids[i], found[i]->id_size));
    }
  }
}

void Passthrough::route_by_table(dataplane::Arrival& arrival) {
  const Flows::Siblings siblings = flows_.of_client(arrival.path);
  const IdMark head(dcid_of(arrival), IdMark::kMinSize);
  if (!head || arrival.steered || (siblings.count > 0 && !may_take_new_id(siblings.flows[0]))) {
    return route_by_address(arrival, siblings);
  }
  const unsigned keeper = directory_.keeper_of(head);
  if (keeper == courier_.self()) return conclude(arrival, directory_.kept().find(dcid_of(arrival)));
  send_on_errand(
      arrival, keeper,
      {siblings.count > 0 ? Errand::question_with_fallback : Errand::question, 0, courier_.self()});
}

// The datagram goes back, so that the flow lives on the worker where the client now arrives.
void Passthrough::run_errand(dataplane::Arrival& arrival) {
  const auto errand = std::bit_cast<Errand>(std::exchange(arrival.errand, 0));
  if (errand.kind == Errand::answer) {
    return conclude(arrival, errand.id_size > 0
                                 ? std::optional(Owner{errand.number, errand.id_size})
                                 : std::nullopt);
  }
  const auto owner = directory_.kept().find(dcid_of(arrival));
  if (!owner && errand.kind == Errand::question) return drops_.count(Drop::unknown_connection);
  const auto [server, id_size] = owner.value_or(Owner{});
  send_on_errand(arrival, errand.number, {Errand::answer, static_cast<uint32_t>(id_size), server});
}

void Passthrough::conclude(dataplane::Arrival& arrival, const std::optional<Owner>& owner) {
  const wire::Bytes id = dcid_of(arrival);
  if (owner && flows_.knows(owner->server)) {
    moved_.add();
    const FlowNumber flow = route_to(arrival, owner->server);
    if (flow != kNoFlow) flows_.learn(flow, IdMark(id, owner->id_size));
    return;
  }
  // The client has taken up an ID that the server gave it in secret. Those have one length, in
  // every server that we know of; if not, it still has its address.
  const Flows::Siblings siblings = flows_.of_client(arrival.path);
  if (const FlowNumber only = siblings.flows[0]; siblings.count == 1 && flows_[only].answered) {
    flows_.learn(only, IdMark(id, flows_[only].ids[0].size()));
  }
  route_by_address(arrival, siblings);
}

// With several servers behind one client port, each gets it, and all but one will not open it.
void Passthrough::route_by_address(dataplane::Arrival& arrival, const Flows::Siblings& siblings) {
  if (siblings.count == 0) return drops_.count(Drop::unknown_connection);
  for (const FlowNumber number : std::span(siblings.flows).subspan(1, siblings.count - 1)) {
    Flow& flow = flows_[number];
    flow.last_seen = now_;
    forwarder_.copy_to_server(arrival.payload, arrival.ecn, flow, flows_.target(flow.server));
  }
  // Where the server's ID is too short to mark, or we never see it, this is all the proof there is.
  const FlowNumber first = siblings.flows[0];
  to_server(arrival, first, /*by_id=*/!flows_[first].ids[0] || flows_[first].port == 0);
}

FlowNumber Passthrough::route_to(dataplane::Arrival& arrival, uint32_t server) {
  const size_t before = flows_.of_client(arrival.path).count;
  const FlowNumber flow = flows_.find_or_open(arrival.path, server, now_);
  flow != kNoFlow ? to_server(arrival, flow, /*by_id=*/before > 0) : drops_.count(Drop::flow_limit);
  return flow;
}

bool Passthrough::may_take_new_id(FlowNumber flow) {
  Tick& last = flows_.table().history(flow).last_new_id;
  if (now_ - last < kNewIdPause) return false;
  last = now_;
  return true;
}

}  // namespace quicedge::passthrough

// The part of Passthrough for ICMP errors about the datagrams that servers send to clients.
#include "passthrough/passthrough.h"

namespace quicedge::passthrough {
namespace {

using dataplane::Disposition;
using dataplane::IcmpError;
using wire::Drop;

constexpr size_t kErrorsPerSecond = 1000;
constexpr size_t kMaxGuesses = 4;

}  // namespace

// It quotes the client's connection ID, which names no server, and RSS knows nothing of its flow.
// So it visits the workers in turn, and its steer tag counts them.
Disposition Passthrough::route_icmp_error(const Arrival& arrival, const IcmpError& error) {
  const bool too_big = error.kind == IcmpError::Kind::too_big;
  if (!arrival.steered && !icmp_rates_[too_big].take(kErrorsPerSecond, timers_.now().steady))
    return dataplane::drop(drops_, Drop::icmp_limit);

  const Flows::Siblings siblings = flows_.of_client(error.path);
  for (const FlowNumber number : siblings) {
    const Flow& flow = flows_[number];
    // Only the kernel could deliver it to a socket.
    if (flows_.socket(number) != nullptr) continue;
    forwarder_.relay(error, flows_.target(flow.server), flows_.server_path(flow).local);
  }
  if (siblings.count > 0) return Disposition::consumed();
  const unsigned visited = arrival.steer_tag + 1;
  if (visited < workers_) return Disposition::steer((self_ + 1) % workers_, visited);
  return too_big ? relay_without_flow(error) : dataplane::drop(drops_, Drop::unknown_connection);
}

// ECMP may have brought it to another instance than the one with the flow. All of them choose the
// same server for a client, so that is the best guess.
Disposition Passthrough::relay_without_flow(const IcmpError& error) {
  size_t guesses = 0;
  for (const auto& [index, pool] : snapshot_->pools) {
    if (pool.pool->settings().quic.forward == balancer::Forward::nat) continue;
    const auto server = hash_to_server(error.path, pool);
    if (server) forwarder_.relay(error, flows_.target(*server));
    if (server && ++guesses == kMaxGuesses) break;
  }
  return guesses > 0 ? Disposition::consumed() : dataplane::drop(drops_, Drop::unknown_connection);
}

}  // namespace quicedge::passthrough

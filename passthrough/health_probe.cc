#include "passthrough/health_probe.h"

#include "crypto/random.h"
#include "wire/writer.h"

namespace quicedge::passthrough {
namespace {

constexpr int kTries = 4;  // within the timeout
constexpr auto kReservedVersion = wire::Version{0x1a2a3a4a};

// A check sends nothing private, so it does not verify the certificate.
const engine::ServerTrust& anyone() {
  static const engine::ServerTrust trust = engine::ServerTrust::anyone();
  return trust;
}

}  // namespace

QuicProbe::QuicProbe(balancer::HealthScheduler::Check& check, base::TimerQueue& timers,
                     wire::DatagramSink& sink, Neighbours& neighbours, const Route& route,
                     wire::Version version)
    : check_(check),
      timers_(timers),
      sink_(sink),
      neighbours_(neighbours),
      next_hop_(route.next_hop),
      version_(version),
      path_{route.source, route.target} {
  crypto::fill_random(id_);
  timer_.set(now());
}

void QuicProbe::on_timer() try {
  timer_.set(now() + check_.settings().timeout / kTries);
  const Neighbours::Mac& mac = neighbours_.mac_of(next_hop_);
  if (!mac) return;
  path_.hop = {*mac};
  if (check_.settings().alpn.empty()) {
    ask_for_versions();
  } else {
    advance_handshake();
  }
} catch (const std::bad_alloc&) {
  check_.skip();
}

// Laid out as an Initial, for servers that look further than the invariants.
void QuicProbe::ask_for_versions() {
  const wire::MutableBytes space = sink_.reserve();
  if (space.empty()) return;
  wire::Writer out(space);
  out.u8(wire::kLongHeaderBit | wire::kFixedBit);
  out.u32(static_cast<uint32_t>(kReservedVersion));
  out.prefixed8(id_);
  out.prefixed8(id_);
  out.u8(0);
  out.varint(wire::kMinInitialDatagram - out.size() - 2, 2);
  out.zeros(wire::kMinInitialDatagram - out.size());
  sink_.send(path_, wire::Ecn::not_ect, out.size());
}

void QuicProbe::advance_handshake() {
  try {
    if (!client_) {
      const negotiation::ClientVersions versions{{version_}, version_, {version_}};
      client_.emplace(engine::ClientSettings{path_, check_.settings().host, check_.settings().alpn,
                                             versions, check_.deadline() - now()},
                      anyone(), now());
    }
  } catch (const std::runtime_error&) {
    return check_.fail({"cannot start a handshake"});
  }
  for (;;) {
    const wire::MutableBytes space = sink_.reserve();
    if (space.empty()) return;  // the timer is set
    const size_t size = client_->write(space.first(wire::kMinInitialDatagram), now());
    if (size == 0) break;
    sink_.send(path_, wire::Ecn::not_ect, size);
  }
  if (const auto& result = client_->result()) {
    if (result->outcome == engine::ClientResult::Outcome::complete) return check_.pass();
    return check_.fail({"the handshake failed"});
  }
  timer_.set(client_->deadline());
}

void QuicProbe::receive(wire::Bytes datagram) try {
  if (client_) {
    client_->receive(datagram, now());
    advance_handshake();
  } else if (negotiation::read_version_negotiation({.chosen = kReservedVersion}, id_, id_,
                                                   datagram)) {
    check_.pass();
  }
} catch (const std::bad_alloc&) {
  check_.skip();
}

}  // namespace quicedge::passthrough

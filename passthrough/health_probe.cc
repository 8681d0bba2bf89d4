#include "passthrough/health_probe.h"

#include "wire/writer.h"

namespace quicedge::passthrough {
namespace {

constexpr int kTries = 4;  // within the timeout
constexpr auto kReservedVersion = wire::Version{0x1a2a3a4a};

// A check asks whether the server is there, and tells it nothing.
const engine::ServerTrust& anyone() {
  static const engine::ServerTrust trust = engine::ServerTrust::anyone();
  return trust;
}

}  // namespace

QuicHealthCheck::QuicHealthCheck(base::TimerQueue& timers, wire::DatagramSink& sink, Target target,
                                 const wire::IpAddress& source, balancer::QuicCheck check,
                                 wire::Version version, base::Duration delay)
    : timers_(timers),
      sink_(sink),
      target_(std::move(target)),
      check_(std::move(check)),
      version_(version),
      path_{{source, kCheckPort}, target_.backend->address} {
  timer_.set(now() + delay);
}

void QuicHealthCheck::on_timer() try {
  if (!began_) begin();
  const base::Instant deadline = *began_ + check_.schedule.timeout;
  if (now() >= deadline) return end(false);
  timer_.set(std::min(deadline, now() + check_.schedule.timeout / kTries));
  if (!*target_.mac) return;
  path_.hop = {**target_.mac};
  check_.alpn.empty() ? ask_for_versions() : advance_handshake();
} catch (const std::bad_alloc&) {
  skip();
}

void QuicHealthCheck::begin() {
  began_ = now();
  crypto::fill_random(id_);
}

// Laid out as an Initial, for servers that look further than the invariants.
void QuicHealthCheck::ask_for_versions() {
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

void QuicHealthCheck::advance_handshake() {
  try {
    if (!client_) {
      const negotiation::ClientVersions versions{{version_}, version_, {version_}};
      client_.emplace(engine::ClientSettings{path_, check_.server_name, check_.alpn, versions,
                                             *began_ + check_.schedule.timeout - now()},
                      anyone(), now());
    }
  } catch (const std::runtime_error&) {
    return end(false);
  }
  for (;;) {
    const wire::MutableBytes space = sink_.reserve();
    if (space.empty()) return;  // the timer is set
    const size_t size = client_->write(space.first(wire::kMinInitialDatagram), now());
    if (size == 0) break;
    sink_.send(path_, wire::Ecn::not_ect, size);
  }
  if (const auto& result = client_->result()) {
    return end(result->outcome == engine::ClientResult::Outcome::complete);
  }
  timer_.set(client_->deadline());
}

void QuicHealthCheck::receive(wire::Bytes datagram) try {
  if (client_) {
    client_->receive(datagram, now());
    advance_handshake();
  } else if (began_ && negotiation::read_version_negotiation({.chosen = kReservedVersion}, id_, id_,
                                                             datagram)) {
    end(true);
  }
} catch (const std::bad_alloc&) {
  skip();
}

void QuicHealthCheck::end(bool passed) {
  target_.backend->health.record(passed, check_.schedule);
  await_next();
}

// Our own shortage says nothing about the server.
void QuicHealthCheck::skip() {
  target_.backend->skipped_checks.add();
  await_next();
}

void QuicHealthCheck::await_next() {
  timer_.set(*began_ + check_.schedule.interval);
  began_.reset();
  client_.reset();
}

}  // namespace quicedge::passthrough

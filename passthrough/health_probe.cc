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

QuicProbe::QuicProbe(balancer::HealthScheduler::Check& check, const Context& context,
                     std::shared_ptr<const Destination> destination, wire::Version version)
    : check_(check), context_(context), destination_(std::move(destination)), version_(version) {
  if (destination_->reach == Destination::Reach::device) path_ = choose_path();
  crypto::fill_random(id_);
  timer_.set(now());
}

// Without NAT, clients' packets reach a server with a listener's address on them. It may serve only
// one of several, so each failure moves on to the next. A tunnel carries either family.
std::optional<wire::Path> QuicProbe::choose_path() const {
  const wire::Endpoint& server = destination_->address;
  const balancer::Forward forward = destination_->method.forward;
  std::vector<wire::Path> paths;
  const auto add = [&](const wire::Endpoint& target) {
    const std::vector<uint8_t> sources = context_.link.sources_for(target.address, forward);
    if (!sources.empty())
      paths.push_back({target, {context_.link.sources()[sources.front()], kCheckPort}});
  };
  for (const wire::Endpoint& listener : context_.link.listeners()) {
    if (forward != balancer::Forward::nat && listener.port == server.port &&
        (is_tunnel(forward) || listener.address.is_v4() == server.address.is_v4())) {
      add(listener);
    }
  }
  if (paths.empty()) add(server);
  if (paths.empty()) return std::nullopt;
  return paths[check_.failures() % paths.size()];
}

bool QuicProbe::open_socket() {
  const wire::Endpoint& server = destination_->address;
  socket_ = LocalSocket::open(context_.poller, server);
  if (!socket_) return false;
  socket_->on_readable([this] { read_socket(); });
  path_ = {server, {server.address, socket_->port()}};
  return true;
}

// One datagram at a time, since any of them may end the check.
void QuicProbe::read_socket() {
  std::array<uint8_t, dataplane::kMaxMtu> space;
  const auto size = socket_->receive(space);
  if (!size) return;
  socket_->read_later();
  if (*size > 0 && *size <= space.size()) receive(std::span(space).first(*size));
}

// What cannot be sent is lost, and the timer is set.
void QuicProbe::send(wire::Bytes payload) {
  const wire::Datagram datagram{*path_, wire::Ecn::not_ect, payload};
  if (socket_) {
    Forwarder::send_copy(datagram, *destination_, *socket_);
  } else if (const Neighbours::Mac& mac = context_.neighbours.mac_of(*destination_)) {
    context_.forwarder.send_copy(datagram, path_->remote, *destination_, *mac);
  }
}

void QuicProbe::on_timer() try {
  timer_.set(now() + check_.settings().timeout / kTries);
  if (destination_->reach == Destination::Reach::socket && !socket_ && !open_socket())
    return check_.skip();
  if (!path_) return check_.fail({"no source address can reach it"});
  if (!context_.neighbours.mac_of(*destination_)) return;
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
  std::array<uint8_t, wire::kMinInitialDatagram> space;
  wire::Writer out(space);
  out.u8(wire::kLongHeaderBit | wire::kFixedBit);
  out.u32(static_cast<uint32_t>(kReservedVersion));
  out.prefixed8(id_);
  out.prefixed8(id_);
  out.u8(0);
  out.varint(wire::kMinInitialDatagram - out.size() - 2, 2);
  out.zeros(wire::kMinInitialDatagram - out.size());
  send(out.written());
}

void QuicProbe::advance_handshake() {
  try {
    if (!client_) {
      const negotiation::ClientVersions versions{{version_}, version_, {version_}};
      client_.emplace(engine::ClientSettings{{path_->remote, path_->local},
                                             check_.settings().host,
                                             check_.settings().alpn,
                                             versions,
                                             check_.deadline() - now()},
                      anyone(), now());
    }
  } catch (const std::runtime_error&) {
    return check_.fail({"cannot start a handshake"});
  }
  std::array<uint8_t, wire::kMinInitialDatagram> space;
  while (const size_t size = client_->write(space, now())) send(std::span(space).first(size));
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

#include "negotiation/listener.h"

#include "wire/reader.h"

namespace quicedge::negotiation {
namespace {

using Decision = Verdict::Decision;
using wire::Drop;
using wire::PacketType;
using wire::TransportError;

constexpr size_t kMinFirstDcid = 8;  // RFC 9000 §7.2
constexpr uint8_t kReservedBits = 0x0c;

std::unique_ptr<FirstFlight> new_flight(const wire::Path& path, const wire::LongPacket& packet) {
  auto flight = std::make_unique_for_overwrite<FirstFlight>();  // leaves the keys uninitialized
  flight->path = path;
  flight->original = packet.spec;
  std::construct_at(&flight->dcid, packet.dcid);
  std::construct_at(&flight->scid, packet.scid);
  return flight;
}

void keep(FirstFlight& flight, const wire::Datagram& datagram, bool in_front, base::Instant now) {
  flight.datagrams.insert(in_front ? flight.datagrams.begin() : flight.datagrams.end(),
                          {wire::to_buffer(datagram.payload), datagram.ecn});
  flight.last_arrival = now;
}

Verdict with(Verdict verdict, std::unique_ptr<FirstFlight> flight) {
  verdict.flight = std::move(flight);
  return verdict;
}

}  // namespace

Listener::Listener(VersionSets versions, AdmissionSettings bounds, wire::DropCounters& drops,
                   Admission* admission)
    : drops_(drops), admission_(admission), flights_(drops), scratch_(UINT16_MAX) {
  configure(std::move(versions), std::move(bounds));
}

void Listener::configure(VersionSets versions, AdmissionSettings bounds) {
  versions_ = std::move(versions);
  bounds_ = std::move(bounds);
  std::ranges::sort(bounds_.blocked_source_ports);
}

void Listener::set_ech_keys(std::shared_ptr<const crypto::EchKeys> keys) {
  ech_.reset();
  if (keys) ech_.emplace(std::move(keys));
}

std::optional<Drop> Listener::shuts_out(const wire::Path& path) {
  const auto& blocked = bounds_.blocked_source_ports;
  if (!blocked.empty() && path.remote.port <= blocked.back() &&
      std::ranges::binary_search(blocked, path.remote.port)) {
    drops_.count(Drop::reflection_port);
    return Drop::reflection_port;
  }
  for (const auto& [listener, access] : bounds_.access) {
    if (listener != path.local || access.admits(path.remote.address)) continue;
    drops_.count(Drop::denied);
    return Drop::denied;
  }
  return std::nullopt;
}

Verdict Listener::receive(const wire::Datagram& datagram, wire::MutableBytes reply,
                          const base::Now& now) {
  if (const auto reason = shuts_out(datagram.path)) return drop(*reason, 0);
  const auto header = wire::read_invariants(datagram.payload);
  if (!header) return drop(Drop::malformed_packet);
  if (header->version == wire::Version::negotiation) return drop(Drop::server_packet);

  const bool large = datagram.payload.size() >= wire::kMinInitialDatagram;
  const wire::VersionSpec* spec = wire::find_version(header->version);
  const auto convertible = [&](wire::Version to) { return wire::is_compatible(*spec, to); };
  if (spec == nullptr || std::ranges::none_of(versions_.acceptable, convertible)) {
    if (!large) return drop(Drop::small_datagram);
    return negotiate(*header, "the version is not acceptable", reply);
  }

  const auto packet = wire::read_long_packet(datagram.payload);
  if (!packet) return drop(Drop::malformed_packet);
  switch (packet->type) {
    case PacketType::initial:
      return large ? receive_initial(datagram, *packet, reply, now) : drop(Drop::small_datagram);
    case PacketType::zero_rtt: return receive_early_data(datagram, *packet, now.steady);
    case PacketType::handshake: return drop(Drop::unknown_connection);
    case PacketType::retry: break;
  }
  return drop(Drop::server_packet);
}

Verdict Listener::receive_initial(const wire::Datagram& datagram, const wire::LongPacket& packet,
                                  wire::MutableBytes reply, const base::Now& now) {
  const wire::Path& path = datagram.path;
  // Only a client with a token may grease the fixed bit so early (RFC 9287 §3.1).
  if (packet.token.empty() && (packet.bytes[0] & wire::kFixedBit) == 0) {
    return drop(Drop::malformed_packet);
  }

  auto flight = take_flight(path, packet);
  if (!flight || flight->initial_datagrams == 0) {
    AddressProof proof;
    if (!packet.token.empty() && admission_) {
      const auto examined = admission_->examine_token(packet, path.remote, now.wall);
      if (!examined) {
        return close(Attempt::of(packet), {TransportError::invalid_token, "the token is not valid"},
                     reply);
      }
      proof = *examined;
    }
    if (retries_unread(packet, proof)) {
      if (packet.dcid.size() < kMinFirstDcid) return drop(Drop::malformed_packet);
      return retry(Attempt::of(packet), path.remote, now.wall, reply);
    }
    if (!flight) flight = new_flight(path, packet);
    flight->proof.kind = proof.kind;
    if (proof.kind != AddressProof::Kind::none) {
      flight->proof.original_dcid = proof.original_dcid;
      flight->token = wire::to_buffer(packet.token);
    }
  }

  auto decrypted = decrypt(*flight, packet);
  if (decrypted && flight->dcid.size() < kMinFirstDcid && packet.token.empty()) {
    return drop(Drop::malformed_packet);
  }
  if (!decrypted) {
    if (!flight->datagrams.empty()) hold(std::move(flight));
    // The client may have switched to the server's connection ID, which does not change the keys.
    flight = flights_.take(path, packet, [&](FirstFlight& sibling) {
      return sibling.keys && (decrypted = decrypt(sibling, packet)).has_value();
    });
    if (!flight) return drop(Drop::undecryptable_initial);
  }
  return add_datagram(std::move(flight), datagram, reply, now, *decrypted);
}

// 0-RTT packets may arrive before the Initial. The client retransmits any that we drop.
Verdict Listener::receive_early_data(const wire::Datagram& datagram, const wire::LongPacket& packet,
                                     base::Instant now) {
  auto flight = take_flight(datagram.path, packet);
  if (!flight) {
    if (!route_before_retry_ && needs_validation({})) return drop(Drop::unknown_connection);
    flight = new_flight(datagram.path, packet);
  }
  const bool room = flight->datagrams.size() < FirstFlight::kMaxDatagrams / 2;
  if (room) keep(*flight, datagram, false, now);
  Verdict held = hold(std::move(flight));
  return room ? std::move(held) : drop(Drop::flight_limit);
}

// Adds the datagram's first packet, already `decrypted`, and the Initials coalesced after it.
Verdict Listener::add_datagram(std::unique_ptr<FirstFlight> flight, const wire::Datagram& datagram,
                               wire::MutableBytes reply, const base::Now& now,
                               crypto::OpenedInitial decrypted) {
  Reassembly& reassembly = flight->reassembly;
  const auto add = [&](const crypto::OpenedInitial& initial) -> std::optional<Refusal> {
    if ((initial.first_byte & kReservedBits) == 0) return reassembly.add_frames(initial.frames);
    return Refusal{TransportError::protocol_violation, "reserved bits are set"};
  };

  const bool had_first_byte = reassembly.has_first_byte();
  auto refusal = add(decrypted);
  bool is_probe = reassembly.was_probed();
  const wire::LongPacket first = *wire::read_long_packet(datagram.payload);
  for (wire::Bytes rest = datagram.payload.subspan(first.bytes.size()); !refusal;) {
    const auto next = wire::read_long_packet(rest);
    if (!next || next->spec != first.spec || !wire::equal(next->dcid, first.dcid)) break;
    rest = rest.subspan(next->bytes.size());
    if (next->type != PacketType::initial) continue;
    if (const auto more = decrypt(*flight, *next)) refusal = add(*more);
    is_probe = false;
  }
  keep(*flight, datagram, !had_first_byte && reassembly.has_first_byte(), now.steady);
  ++flight->initial_datagrams;

  const size_t held = flight->datagrams.size();
  if (refusal) return refuse(std::move(flight), *refusal, reply);
  if (reassembly.abandoned()) return with(drop(Drop::flight_abandoned, held), std::move(flight));
  if (reassembly.message()) return decide(std::move(flight), reply, now);
  if (held >= FirstFlight::kMaxDatagrams) {
    return with(drop(Drop::flight_limit, held), std::move(flight));
  }
  if (is_probe && may_acknowledge(*flight)) {
    return acknowledge(std::move(flight), decrypted.number, reply);
  }
  if (is_probe && router_ && admission_ && flight->initial_datagrams > 1) {
    return prompt_restart(std::move(flight), reply);
  }
  return hold(std::move(flight));
}

// Where we may not acknowledge its probe, OpenSSL has one other reason to send its ClientHello
// again: Version Negotiation that lists the version that it is using. Other clients ignore that
// (RFC 9000 §6.2), and it commits the client to no server.
Verdict Listener::prompt_restart(std::unique_ptr<FirstFlight> flight, wire::MutableBytes reply) {
  const wire::Version version = flight->original->version;
  const size_t size =  // as if for no version, which would be left out of the list
      write_version_negotiation(
          {0, wire::Version::negotiation, flight->dcid.bytes(), flight->scid.bytes()},
          {&version, 1}, wire::Reader(random_.take(4)).u32(), reply);
  Verdict verdict = hold(std::move(flight));
  verdict.reply_size = size;
  return verdict;
}

// After receiving our Initial, a client ignores Retry packets, Version Negotiation and any other
// server's connection ID. So a flight that may be for a passthrough backend is acknowledged only
// after a Retry packet, where OpenSSL would otherwise always stall.
bool Listener::may_acknowledge(const FirstFlight& flight) const {
  return admission_ && !needs_validation(flight.proof) &&
         wire::contains(versions_.acceptable, flight.original->version) &&
         (!router_ || flight.proof.kind == AddressProof::Kind::retry);
}

// OpenSSL probes with only a PING, and retransmits CRYPTO data only when an ACK shows that it was
// lost (RFC 9002 §6.2.4). We acknowledge only the probe, so we may still discard the flight.
Verdict Listener::acknowledge(std::unique_ptr<FirstFlight> flight, uint64_t number,
                              wire::MutableBytes reply) {
  if (!flight->server_id) flight->server_id = admission_->issue_id();
  const size_t size = write_acknowledgement(*flight, number, reply);
  Verdict verdict = hold(std::move(flight));
  verdict.reply_size = size;
  return verdict;
}

// Only the inner hello counts once it is decrypted, its transport parameters included.
std::optional<Refusal> Listener::read_inner_hello(FirstFlight& flight,
                                                  std::optional<Refusal> of_outer,
                                                  base::Instant now) {
  if (admission_) {
    if (auto refusal = admission_->check_prefix_rate(flight, now)) return refusal;
    flight.is_counted = true;
  }
  flight.inner_hello = ech_->decrypt(flight.hello_message());
  if (flight.inner_hello.empty()) return of_outer;
  flight.hello = ClientHello();
  auto refusal = read_client_hello(flight.inner_hello, flight.hello);
  flight.hello.ech = Ech::decrypted;
  return refusal;
}

// For a flight that is not worth its cost unless its address is real.
Verdict Listener::put_off(std::unique_ptr<FirstFlight> flight, wire::MutableBytes reply,
                          base::WallTime now) {
  Verdict verdict =
      !flight->server_id && wire::contains(versions_.acceptable, flight->original->version)
          ? retry(Attempt::of(*flight), flight->path.remote, now, reply)
          : drop(Drop::overload, flight->datagrams.size());
  return with(std::move(verdict), std::move(flight));
}

Verdict Listener::decide(std::unique_ptr<FirstFlight> flight, wire::MutableBytes reply,
                         const base::Now& now) {
  const wire::Version original = flight->original->version;
  ClientHello& hello = flight->hello;
  auto refusal = read_client_hello(flight->hello_message(), hello);
  if (ech_ && hello.ech != Ech::none && ech_->may_have_key(hello.ech_config_id)) {
    if (admission_ && flight->proof.kind == AddressProof::Kind::none &&
        !admission_->affords_decryption(now.steady)) {
      return put_off(std::move(flight), reply, now.wall);
    }
    refusal = read_inner_hello(*flight, refusal, now.steady);
  }
  if (!refusal && hello.version_information) {
    refusal = validate_from_client(*hello.version_information, original);
  }
  if (refusal) return refuse(std::move(flight), *refusal, reply);

  if (router_) flight->route = router_(hello);
  const BackendCapabilities backend = flight->route.backend;
  if (flight->server_id && !backend.version_switch) {
    return refuse(std::move(flight),
                  {TransportError::connection_refused, "the handshake began with another server"},
                  reply);
  }
  const auto version = backend.version_switch && !flight->server_id
                           ? choose_version(versions_, *flight->original, hello.version_information)
                           : choose_version(versions_, *flight->original, std::nullopt);
  if (!version) {
    constexpr std::string_view kReason = "no acceptable version is compatible";
    if (flight->proof.kind == AddressProof::Kind::retry) {
      return refuse(std::move(flight), {TransportError::version_negotiation_error, kReason}, reply);
    }
    const wire::Invariants trigger{0, original, flight->dcid.bytes(), flight->scid.bytes()};
    Verdict verdict = negotiate(trigger, kReason, reply);
    return with(std::move(verdict), std::move(flight));
  }
  if (hello.alpn.empty()) {  // RFC 9001 §8.1
    return refuse(std::move(flight),
                  {TransportError::tls_no_application_protocol, "there is no ALPN"}, reply);
  }
  if (backend.retry && !flight->server_id && needs_validation(flight->proof)) {
    Verdict verdict = retry(Attempt::of(*flight), flight->path.remote, now.wall, reply);
    return with(std::move(verdict), std::move(flight));
  }

  flight->negotiated = version;
  flight->keys.reset();
  return {.decision = Decision::accept,
          .reason = *version == original ? "the version is acceptable"
                                         : "converted to a compatible version",
          .flight = std::move(flight)};
}

std::unique_ptr<FirstFlight> Listener::take_flight(const wire::Path& path,
                                                   const wire::LongPacket& packet) {
  return flights_.take(path, packet, [&](const FirstFlight& flight) {
    return wire::equal(flight.dcid.bytes(), packet.dcid) ||
           (flight.server_id && wire::equal(flight.server_id->bytes(), packet.dcid));
  });
}

std::optional<crypto::OpenedInitial> Listener::decrypt(FirstFlight& flight,
                                                       const wire::LongPacket& packet) {
  if (!flight.keys) {
    // Prefetch the packet while its keys are derived.
    for (size_t at = 0; at < packet.bytes.size(); at += 64) __builtin_prefetch(&packet.bytes[at]);
    flight.keys.emplace(*flight.original, flight.dcid.bytes(), crypto::Side::client);
  }
  const auto decrypted = flight.keys->open(packet, flight.next_packet_number, scratch_);
  if (decrypted) {
    flight.next_packet_number = std::max(flight.next_packet_number, decrypted->number + 1);
  }
  return decrypted;
}

bool Listener::needs_validation(const AddressProof& proof) const {
  return proof.kind == AddressProof::Kind::none && admission_ && admission_->demands_proof();
}

// A flight in a version that we do not accept may still need Version Negotiation, which a client
// ignores after a Retry packet (RFC 9000 §6.2). So it is decrypted first, as is any flight that may
// be for a backend that cannot validate our tokens.
bool Listener::retries_unread(const wire::LongPacket& initial, const AddressProof& proof) const {
  return !route_before_retry_ && needs_validation(proof) &&
         wire::contains(versions_.acceptable, initial.spec->version);
}

size_t Listener::bytes_needed(wire::Bytes datagram) const {
  if (flights_.size() > 0) return datagram.size();  // it may continue one
  const auto packet = wire::read_long_packet(datagram);
  return packet && packet->type == PacketType::initial && packet->token.empty() &&
                 retries_unread(*packet, {})
             ? packet->number_offset
             : datagram.size();
}

Verdict Listener::hold(std::unique_ptr<FirstFlight> flight) {
  flights_.put(std::move(flight), bounds_);
  return {.decision = Decision::incomplete, .reason = "the ClientHello is not whole"};
}

Verdict Listener::drop(Drop reason, size_t datagrams) {
  drops_.count(reason, datagrams);
  return {.decision = Decision::drop, .reason = wire::describe(reason).meaning};
}

Verdict Listener::refuse(std::unique_ptr<FirstFlight> flight, const Refusal& refusal,
                         wire::MutableBytes reply) {
  flight->negotiated.reset();
  Verdict verdict = close(Attempt::of(*flight), refusal, reply, flight->server_id);
  return with(std::move(verdict), std::move(flight));
}

Verdict Listener::close(const Attempt& attempt, const Refusal& refusal, wire::MutableBytes reply,
                        const std::optional<wire::ConnectionId>& server_id) {
  counters_.closes.add();
  return {Decision::close, refusal.reason, refusal.error,
          write_close(attempt, refusal, reply, server_id)};
}

Verdict Listener::retry(const Attempt& attempt, const wire::Endpoint& client, base::WallTime now,
                        wire::MutableBytes reply) {
  return {.decision = Decision::retry,
          .reason = "the address is not validated",
          .reply_size = admission_->write_retry(attempt, client, now, reply)};
}

Verdict Listener::negotiate(const wire::Invariants& trigger, std::string_view reason,
                            wire::MutableBytes reply) {
  counters_.version_negotiations.add();
  const uint32_t entropy = wire::Reader(random_.take(4)).u32();
  return {.decision = Decision::version_negotiation,
          .reason = reason,
          .reply_size = write_version_negotiation(trigger, versions_.offered, entropy, reply)};
}

void Listener::expire(base::Instant now) {
  flights_.expire(now, bounds_);
  counters_.flights.set(flights_.size());
  counters_.flight_bytes.set(flights_.bytes());
}

void Listener::report(base::MetricSink& sink) const {
  sink.counter("version_negotiations_total", "Version Negotiation packets sent.", {},
               counters_.version_negotiations.value());
  sink.counter("stateless_closes_total", "First flights closed without a connection.", {},
               counters_.closes.value());
  sink.gauge("first_flights", "Incomplete first flights that are being buffered.", {},
             counters_.flights.value());
  sink.gauge("first_flight_bytes", "Memory used by incomplete first flights.", {},
             counters_.flight_bytes.value());
}

}  // namespace quicedge::negotiation

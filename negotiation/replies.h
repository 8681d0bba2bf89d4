// The packets that a server sends without keeping state. Each returns its size, and may be written
// over the datagram that it answers.
#pragma once

#include "crypto/id_issuer.h"
#include "crypto/random.h"
#include "negotiation/first_flight.h"

namespace quicedge::negotiation {

// RFC 8999 §6 and RFC 9368 §2.1. `entropy` picks the unused bits and the reserved version.
size_t write_version_negotiation(const wire::Invariants& trigger,
                                 std::span<const wire::Version> offered, uint32_t entropy,
                                 wire::MutableBytes out);

// The version and IDs of a client's Initial.
struct Attempt {
  const wire::VersionSpec& spec;
  wire::ConnectionId dcid;
  wire::ConnectionId scid;

  static Attempt of(const FirstFlight& flight) {
    return {*flight.original, flight.dcid, flight.scid};
  }
  static Attempt of(const wire::LongPacket& packet) {
    return {*packet.spec, wire::ConnectionId(packet.dcid), wire::ConnectionId(packet.scid)};
  }
};

// RFC 9000 §17.2.5, in the client's own version (RFC 9369 §4.1).
size_t write_retry(const Attempt& attempt, wire::Bytes retry_scid, wire::Bytes token,
                   wire::MutableBytes out);

// An Initial with CONNECTION_CLOSE (RFC 9000 §10.2.3).
size_t write_close(const Attempt& attempt, const Refusal& refusal, wire::MutableBytes out);

// RFC 9000 §10.3. Always shorter than `trigger`, so that two servers cannot keep each other going;
// zero if no reset can be.
size_t write_stateless_reset(const crypto::ResetToken& token, crypto::RandomPool& random,
                             wire::MutableBytes trigger);

}  // namespace quicedge::negotiation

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

// The version and IDs of a client's Initial, as views into its flight or its packet.
struct Attempt {
  const wire::VersionSpec& spec;
  wire::Bytes dcid;
  wire::Bytes scid;

  static Attempt of(const FirstFlight& flight) {
    return {*flight.original, flight.dcid.bytes(), flight.scid.bytes()};
  }
  static Attempt of(const wire::LongPacket& packet) {
    return {*packet.spec, packet.dcid, packet.scid};
  }
};

// An Initial with CONNECTION_CLOSE (RFC 9000 §10.2.3). `server_id` is as in FirstFlight.
size_t write_close(const Attempt& attempt, const Refusal& refusal, wire::MutableBytes out,
                   const std::optional<wire::ConnectionId>& server_id = {});

// An Initial that acknowledges one packet. The flight's `server_id` must be set.
size_t write_acknowledgement(const FirstFlight& flight, uint64_t number, wire::MutableBytes out);

// RFC 9000 §10.3. Always shorter than `trigger`, so that two servers cannot loop by answering each
// other's resets. Returns zero if `trigger` is too short for that.
size_t write_stateless_reset(const crypto::ResetToken& token, crypto::RandomPool& random,
                             wire::MutableBytes trigger);

}  // namespace quicedge::negotiation

#pragma once

#include "base/instant.h"
#include "crypto/initial.h"
#include "negotiation/client_hello.h"
#include "negotiation/reassembly.h"
#include "wire/access_list.h"
#include "wire/connection_id.h"
#include "wire/datagram.h"

namespace quicedge::negotiation {

// How a token validated a client's address, if at all (RFC 9000 §8.1).
struct AddressProof {
  enum class Kind : uint8_t { none, retry, new_token };

  Kind kind = Kind::none;
  wire::ConnectionId original_dcid;  // of the Initial before the Retry packet
};

// What the server that receives a flight supports. A passthrough backend knows nothing of our
// version switch, and usually cannot validate our Retry token.
struct BackendCapabilities {
  bool version_switch = true;
  bool retry = true;
};

// Where a flight goes, by its ClientHello.
struct FlightRoute {
  std::optional<size_t> passthrough_pool;  // none: it is terminated here
  BackendCapabilities backend;
  const wire::AccessList* access = nullptr;  // of a passthrough route; valid until a reload
};

// One connection attempt, from its first datagram until it is handed on or refused.
struct FirstFlight {
  static constexpr size_t kMaxDatagrams = 40;

  struct Held {
    wire::Buffer payload;
    wire::Ecn ecn{};
  };

  wire::Path path;
  const wire::VersionSpec* original = nullptr;
  wire::ConnectionId dcid;  // of the first packet; the Initial keys come from it
  wire::ConnectionId scid;
  base::Instant last_arrival;
  AddressProof proof;
  wire::Buffer token;  // set if it validated the address

  // Unchanged and in order of arrival, except that the one with the ClientHello's first byte leads.
  boost::container::small_vector<Held, 1> datagrams;
  size_t initial_datagrams = 0;  // those that held more than 0-RTT packets

  // Set if the listener has acknowledged a probe: the Source Connection ID of that Initial, whose
  // packet number was 0.
  std::optional<wire::ConnectionId> server_id;

  std::optional<crypto::InitialKeys> keys;
  uint64_t next_packet_number = 0;
  Reassembly reassembly;

  // Set once the flight is complete.
  wire::Buffer inner_hello;  // if ECH was decrypted; `hello` is then this one
  ClientHello hello;
  bool is_counted = false;  // against its prefix's rate
  FlightRoute route;
  std::optional<wire::Version> negotiated;

  wire::Bytes hello_message() const {
    return inner_hello.empty() ? *reassembly.message() : wire::Bytes(inner_hello);
  }
  size_t memory() const {
    size_t bytes = sizeof *this + token.size() + reassembly.memory();
    for (const Held& held : datagrams) bytes += sizeof held + held.payload.size();
    return bytes;
  }
};

}  // namespace quicedge::negotiation

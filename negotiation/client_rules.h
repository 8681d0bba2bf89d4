// The client's side of version negotiation (RFC 9368 §2.1, §4 and §8).
#pragma once

#include "negotiation/version_information.h"

namespace quicedge::negotiation {

// One connection attempt of a client.
struct ClientVersions {
  wire::VersionList supported;  // most preferred first
  wire::Version chosen{};       // of this attempt's first flight
  wire::VersionList available;  // listed in its version_information; includes `chosen`
  bool after_negotiation = false;
};

// The versions in a Version Negotiation packet. Null if the datagram is not such a packet, or is
// one that the client must ignore. `dcid` and `scid` are those that the client sent.
std::optional<wire::VersionList> read_version_negotiation(const ClientVersions& client,
                                                          wire::Bytes dcid, wire::Bytes scid,
                                                          wire::Bytes datagram);

// The version of the next attempt. Without one, the client gives up.
std::optional<wire::Version> select_version(std::span<const wire::Version> supported,
                                            std::span<const wire::Version> offered);

// Downgrade prevention. `negotiated` is the version of the server's long headers.
std::optional<Refusal> validate_from_server(const ClientVersions& client, wire::Version negotiated,
                                            std::optional<VersionInformation> server);

}  // namespace quicedge::negotiation

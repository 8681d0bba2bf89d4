#include "negotiation/client_rules.h"

#include "wire/reader.h"

namespace quicedge::negotiation {
namespace {

using wire::Version;

constexpr Refusal mismatch(std::string_view reason) {
  return {wire::TransportError::version_negotiation_error, reason};
}

}  // namespace

std::optional<wire::VersionList> read_version_negotiation(const ClientVersions& client,
                                                          wire::Bytes dcid, wire::Bytes scid,
                                                          wire::Bytes datagram) {
  const auto header = wire::read_invariants(datagram);
  if (!header || header->version != Version::negotiation || client.after_negotiation ||
      !wire::equal(header->dcid, scid) || !wire::equal(header->scid, dcid) ||
      header->rest.empty() || header->rest.size() % 4 != 0) {
    return std::nullopt;
  }
  wire::VersionList versions;
  for (wire::Reader reader(header->rest); !reader.empty();)
    versions.push_back(Version{reader.u32()});
  if (wire::contains(versions, client.chosen)) return std::nullopt;
  return versions;
}

std::optional<Version> select_version(std::span<const Version> supported,
                                      std::span<const Version> offered) {
  const auto best = std::ranges::find_first_of(supported, offered);
  return best != supported.end() ? std::optional(*best) : std::nullopt;
}

std::optional<Refusal> validate_from_server(const ClientVersions& client, Version negotiated,
                                            std::optional<VersionInformation> server) {
  // §8: servers of version 1 may be older than version_information.
  if (!server && client.after_negotiation && client.chosen == Version::v1) {
    server = {Codepoint::rfc, Version::v1, {Version::v1}};
  }
  if (!server) {
    if (!client.after_negotiation && negotiated == client.chosen) return std::nullopt;
    return mismatch("the version changed, and the server sent no version_information");
  }
  if (!wire::contains(client.available, server->chosen)) {
    return mismatch("the server chose a version that the client did not list");
  }
  if (server->chosen != negotiated) {
    return mismatch("the server's Chosen Version is not the version of its packets");
  }
  if (!client.after_negotiation) return std::nullopt;

  if (server->available.empty()) {
    return mismatch("the server declares no versions to check Version Negotiation against");
  }
  server->available.push_back(negotiated);
  if (select_version(client.supported, server->available) != client.chosen) {
    return mismatch("a downgrade: Version Negotiation left out a better version of the server's");
  }
  return std::nullopt;
}

}  // namespace quicedge::negotiation

// The version_information transport parameter (RFC 9368 §3), and the choice that it allows.
#pragma once

#include "negotiation/refusal.h"
#include "negotiation/settings.h"
#include "wire/writer.h"

namespace quicedge::negotiation {

enum class Codepoint : uint32_t { rfc = 0x11, draft = 0xff73db };

struct VersionInformation {
  Codepoint codepoint = Codepoint::rfc;
  wire::Version chosen{};
  wire::VersionList available;

  void write_parameter(wire::Writer& out) const;
};

// Finds version_information among a peer's transport parameters. If both codepoints are present,
// the RFC's wins. Leaves `found` empty if neither is.
std::optional<Refusal> read_version_information(wire::Bytes transport_parameters,
                                                std::optional<VersionInformation>& found);

// The server's checks of a client's value (RFC 9368 §4).
std::optional<Refusal> validate_from_client(const VersionInformation& information,
                                            wire::Version original);

// The version in which to serve a first flight (RFC 9368 §2.3), if there is one.
std::optional<wire::Version> choose_version(const VersionSets& sets,
                                            const wire::VersionSpec& original,
                                            const std::optional<VersionInformation>& client);

// The parameters with `replacement` in place of whatever either codepoint held.
wire::Buffer replace_version_information(wire::Bytes transport_parameters,
                                         const std::optional<VersionInformation>& replacement);

}  // namespace quicedge::negotiation

#include "negotiation/version_information.h"

#include "wire/reader.h"

namespace quicedge::negotiation {
namespace {

using wire::TransportError;
using wire::Version;

constexpr Refusal malformed(std::string_view reason) {
  return {TransportError::transport_parameter_error, reason};
}

constexpr bool is(uint64_t id, Codepoint codepoint) {
  return id == static_cast<uint64_t>(codepoint);
}

}  // namespace

void VersionInformation::write_parameter(wire::Writer& out) const {
  out.varint(static_cast<uint64_t>(codepoint));
  out.varint(4 * (1 + available.size()));
  out.u32(static_cast<uint32_t>(chosen));
  for (Version version : available) out.u32(static_cast<uint32_t>(version));
}

std::optional<Refusal> read_version_information(wire::Bytes transport_parameters,
                                                std::optional<VersionInformation>& found) {
  std::optional<wire::Bytes> rfc;
  std::optional<wire::Bytes> draft;
  for (wire::Reader reader(transport_parameters); !reader.empty();) {
    const uint64_t id = reader.varint();
    const wire::Bytes value = reader.prefixed_varint();
    if (!reader.ok()) return malformed("the transport parameters are cut short");
    if (!is(id, Codepoint::rfc) && !is(id, Codepoint::draft)) continue;
    auto& slot = is(id, Codepoint::rfc) ? rfc : draft;
    if (slot) return malformed("version_information came twice");
    slot = value;
  }
  if (!rfc && !draft) return std::nullopt;

  const wire::Bytes value = rfc ? *rfc : *draft;
  if (value.empty() || value.size() % 4 != 0) {
    return malformed("version_information is not a list of versions");
  }
  wire::Reader reader(value);
  found = {rfc ? Codepoint::rfc : Codepoint::draft, Version{reader.u32()}};
  found->available.reserve(reader.rest().size() / 4);
  while (!reader.empty()) found->available.push_back(Version{reader.u32()});
  if (found->chosen == Version::negotiation ||
      wire::contains(found->available, Version::negotiation)) {
    return malformed("version_information holds version zero");
  }
  return std::nullopt;
}

std::optional<Refusal> validate_from_client(const VersionInformation& information,
                                            Version original) {
  if (!wire::contains(information.available, information.chosen)) {
    return malformed("the Chosen Version is not among the Available Versions");
  }
  if (information.chosen != original) {
    return Refusal{information.codepoint == Codepoint::rfc
                       ? TransportError::version_negotiation_error
                       : TransportError::draft_version_negotiation_error,
                   "the Chosen Version is not the version of the packets"};
  }
  return std::nullopt;
}

std::optional<Version> choose_version(const VersionSets& sets, const wire::VersionSpec& original,
                                      const std::optional<VersionInformation>& client) {
  using Versions = std::span<const Version>;
  Versions order = client ? Versions(client->available) : Versions(&original.version, 1);
  Versions other = sets.acceptable;
  if (sets.prefer == VersionSets::Prefer::server) std::swap(order, other);

  const auto allowed = [&](Version version) {
    return version == original.version || !sets.switch_among_fully_deployed ||
           !wire::contains(sets.acceptable, original.version) ||
           (wire::contains(sets.fully_deployed, original.version) &&
            wire::contains(sets.fully_deployed, version));
  };
  for (Version version : order) {
    if (wire::is_compatible(original, version) && wire::contains(other, version) &&
        allowed(version)) {
      return version;
    }
  }
  return std::nullopt;
}

wire::Buffer replace_version_information(wire::Bytes transport_parameters,
                                         const std::optional<VersionInformation>& replacement) {
  const size_t added = replacement ? 16 + 4 * replacement->available.size() : 0;
  wire::Buffer result(transport_parameters.size() + added);
  wire::Writer out(result);
  for (wire::Reader reader(transport_parameters); !reader.empty();) {
    const wire::Bytes start = reader.rest();
    const uint64_t id = reader.varint();
    reader.prefixed_varint();
    if (is(id, Codepoint::rfc) || is(id, Codepoint::draft)) continue;
    out.bytes(start.first(start.size() - reader.rest().size()));
  }
  if (replacement) replacement->write_parameter(out);
  result.resize(out.size());
  return result;
}

}  // namespace quicedge::negotiation

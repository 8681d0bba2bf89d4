#include "app/config/versions.h"

#include <fmt/core.h>

namespace quicedge::app::config {
namespace {

// Nothing if an item is invalid, so that one typo is not also reported as a conflict between sets.
std::optional<wire::VersionList> read_list(const Value& value) {
  wire::VersionList versions;
  bool valid = true;
  for (const Value& item : value.list()) {
    const auto version = item.version();
    if (!version) {
      valid = false;
    } else if (wire::contains(versions, *version)) {
      item.error(fmt::format("{} is listed twice; remove one", wire::to_string(*version)));
    } else {
      versions.push_back(*version);
    }
  }
  return value && valid ? std::optional(versions) : std::nullopt;
}

void require_subset(const Value& where, const wire::VersionList& inner,
                    const wire::VersionList& outer, std::string_view outer_key,
                    std::string_view consequence) {
  for (const wire::Version version : inner) {
    if (wire::contains(outer, version)) continue;
    where.error(fmt::format("{0} is not in {1}, so {2}; add {0} to {1}, or remove it here",
                            wire::to_string(version), outer_key, consequence));
  }
}

}  // namespace

negotiation::VersionSets read_versions(const Table& root) {
  using Prefer = negotiation::VersionSets::Prefer;
  const Table table = root["versions"].table();
  negotiation::VersionSets sets;
  assign(sets.acceptable, read_list(table["acceptable"]));
  sets.offered = read_list(table["offered"]).value_or(sets.acceptable);
  sets.fully_deployed = read_list(table["fully_deployed"]).value_or(sets.offered);
  assign(sets.prefer,
         table["prefer"].choice<Prefer>({{"client", Prefer::client}, {"server", Prefer::server}}));
  assign(sets.switch_among_fully_deployed,
         table["switch_among"].choice<bool>({{"acceptable", false}, {"fully_deployed", true}}));

  if (sets.acceptable.empty()) {
    table["acceptable"].error(R"(no client could connect; list a version, such as ["v1"])");
    return sets;
  }
  if (sets.offered.empty()) {
    table["offered"].error("Version Negotiation would offer nothing; list an acceptable version");
    return sets;
  }
  // At every step of RFC 9368 §5, each set is a subset of the one before it.
  require_subset(table["offered"], sets.offered, sets.acceptable, "acceptable",
                 "clients would be sent to a version that is then refused");
  require_subset(
      table["fully_deployed"], sets.fully_deployed, sets.offered, "offered",
      "clients could mistake a genuine Version Negotiation packet for a downgrade attack");
  return sets;
}

}  // namespace quicedge::app::config

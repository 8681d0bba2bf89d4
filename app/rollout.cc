#include "app/rollout.h"

#include <fmt/core.h>

#include "app/config/text.h"
#include "app/config/units.h"

namespace quicedge::app {
namespace {

using negotiation::VersionSets;
using wire::Version;

struct Set {
  std::string_view key;
  wire::VersionList VersionSets::* versions;
};

// In the order in which a new version joins them. It leaves in the opposite one.
constexpr std::array<Set, 3> kSets = {{{"acceptable", &VersionSets::acceptable},
                                       {"offered", &VersionSets::offered},
                                       {"fully_deployed", &VersionSets::fully_deployed}}};

// Ahead of the first version that `order` ranks lower; the others keep their places.
void insert(wire::VersionList& list, Version version, const wire::VersionList& order) {
  const auto ranks_lower = [&](Version other) {
    return std::ranges::find(order, other) > std::ranges::find(order, version);
  };
  list.insert(std::ranges::find_if(list, ranks_lower), version);
}

wire::VersionList newest_first() {
  wire::VersionList versions;
  for (const wire::VersionSpec& spec : wire::kVersions) {
    versions.insert(versions.begin(), spec.version);
  }
  return versions;
}

// Every set is written out, since an omitted one defaults to the set before it.
void print_table(const VersionSets& sets) {
  fmt::print("[versions]\n");
  for (const Set& set : kSets) {
    std::string items;
    for (const Version version : sets.*set.versions) {
      items += (items.empty() ? "" : ", ") + config::in_quotes(wire::to_string(version));
    }
    fmt::print("{} = [{}]\n", set.key, items);
  }
  fmt::print("prefer = \"{}\"\n", sets.prefer == VersionSets::Prefer::client ? "client" : "server");
  fmt::print("switch_among = \"fully_deployed\"\n");  // while the sets differ, no other is safe
}

void print_next_step(VersionSets sets, bool adding, Version version, base::Duration wait) {
  const std::string name = wire::to_string(version);
  for (size_t step = 1; step <= kSets.size(); ++step) {
    const Set& set = kSets[adding ? step - 1 : kSets.size() - step];
    wire::VersionList& list = sets.*set.versions;
    if (wire::contains(list, version) == adding) continue;
    if (adding) {
      insert(list, version, step == 1 ? newest_first() : sets.acceptable);
    } else {
      std::erase(list, version);
    }

    fmt::print("# Step {} of 3: {} {} {} {}.\n", step, adding ? "add" : "remove", name,
               adding ? "to" : "from", set.key);
    fmt::print("# Put this section in every instance's configuration, and reload each.\n");
    if (step < kSets.size()) {
      fmt::print("# When all have it, wait {} s (one MSL), then run this command again.\n",
                 std::chrono::ceil<std::chrono::seconds>(wait).count());
    } else {
      fmt::print("# This is the last step: there is no wait after it.\n");
    }
    if (!adding && version == Version::v1) {
      fmt::print(
          "# Clients that support only v1, such as Chromium, cannot connect after step 3.\n");
    }
    print_table(sets);
    return;
  }
  fmt::print("# Nothing to do: {} is {}.\n", name,
             adding ? "already fully deployed" : "in none of the sets");
}

}  // namespace

Exit rollout(const RolloutOptions& options) {
  const auto version = wire::parse_version(options.version);
  if (!version || wire::find_version(*version) == nullptr) {
    complain(fmt::format("\"{}\" is not a supported QUIC version; use one of {}.",
                         wire::printable(options.version), wire::to_string(newest_first())));
    return Exit::usage;
  }
  const auto wait = config::parse_duration(options.segment_lifetime);
  if (!wait) {
    complain("--msl takes a duration with a unit, such as 60s or 2m.");
    return Exit::usage;
  }
  const auto config = load_config(options.config, config::Scope::versions);
  if (!config) return Exit::usage;

  const bool adding = options.direction == "add";
  if (!adding && config->versions.offered == wire::VersionList{*version}) {
    complain(fmt::format("{} is the only version offered; add another first, with `rollout add`.",
                         wire::to_string(*version)));
    return Exit::usage;
  }
  print_next_step(config->versions, adding, *version, *wait);
  return Exit::done;
}

}  // namespace quicedge::app

#include "app/probe/survey.h"

#include <fmt/core.h>

#include <system_error>

#include "engine/quic/client_socket.h"

namespace quicedge::app {
namespace {

using Outcome = engine::ClientResult::Outcome;
using wire::Version;
using wire::VersionList;

// All supported versions: `best` first, then the others from newest to oldest.
VersionList preferring(std::optional<Version> best) {
  VersionList versions;
  for (const wire::VersionSpec& spec : wire::kVersions)
    versions.insert(versions.begin(), spec.version);
  std::ranges::stable_partition(versions, [&](Version version) { return version == best; });
  return versions;
}

VersionList without_reserved(VersionList versions) {
  std::erase_if(versions, wire::is_reserved);
  return versions;
}

class Surveyor {
 public:
  Surveyor(engine::ClientSettings client, const engine::ServerTrust& trust, Survey& survey)
      : client_(std::move(client)), trust_(trust), survey_(survey) {}

  void run() {
    const auto offered = engine::ask_for_versions(client_.path.remote, client_.timeout);
    if (offered) survey_.offered = without_reserved(*offered);

    for (const wire::VersionSpec& spec : wire::kVersions) connect(spec.version, {spec.version});
    // Act as a client that prefers another version. This also reveals the server's own preference.
    for (const wire::VersionSpec& spec : wire::kVersions) {
      for (const Version other : spec.converts_to) {
        if (wire::contains(survey_.accepted(), other)) connect(spec.version, {other, spec.version});
      }
    }
    if (offered) follow({.offered = survey_.offered});
  }

 private:
  void connect(Version original, const VersionList& available) {
    Survey::Connection connection{.original = original};
    attempt(connection, {preferring(original), original, available});
    if (connection.result.outcome != Outcome::version_negotiation) return keep(connection);
    connection.offered = without_reserved(connection.result.offered);
    follow(connection);
  }

  void follow(Survey::Connection connection) {
    const VersionList supported = preferring(connection.original);
    connection.attempted = negotiation::select_version(supported, *connection.offered);
    if (const auto next = connection.attempted) {
      attempt(connection, {supported, *next, {*next}, true});
    } else {
      connection.result.outcome = Outcome::version_negotiation;
    }
    keep(connection);
  }

  void attempt(Survey::Connection& connection, const negotiation::ClientVersions& versions) {
    client_.versions = versions;
    connection.attempted = versions.chosen;
    connection.available = versions.available;
    connection.result = engine::shake_hands(client_, trust_);
  }

  void keep(const Survey::Connection& connection) {
    if (const auto& declared = connection.result.declared) {
      survey_.fully_deployed = without_reserved(declared->available);
    }
    survey_.connections.push_back(connection);
  }

  engine::ClientSettings client_;
  const engine::ServerTrust& trust_;
  Survey& survey_;
};

// A client gets Version Negotiation from `first`, and its next attempt reaches `second`.
void compare(const Survey& first, const Survey& second, std::vector<std::string>& hazards) {
  const VersionList accepted = second.accepted();
  if (!first.offered || accepted.empty()) return;
  for (const Version version : second.fully_deployed.value_or(VersionList{})) {
    if (wire::contains(*first.offered, version)) continue;
    hazards.push_back(fmt::format(
        "{} declares {} fully deployed, but {} does not offer it: a client that moves from the "
        "second to the first could see a false downgrade",
        second.target, wire::to_string(version), first.target));
  }
  for (const Version version : *first.offered) {
    if (wire::find_version(version) == nullptr || wire::contains(accepted, version)) continue;
    hazards.push_back(fmt::format(
        "{} offers {}, but {} does not accept it: a client that moves from the first to the second "
        "could fail to connect",
        first.target, wire::to_string(version), second.target));
  }
}

void add_warnings(const Survey& survey, std::vector<std::string>& warnings) {
  if (!survey.fully_deployed) return;
  const VersionList& declared = *survey.fully_deployed;
  if (declared.empty()) {
    warnings.push_back(survey.target +
                       " declares no versions, so clients that get Version Negotiation give up");
    return;
  }
  for (const Survey::Connection& connection : survey.connections) {
    if (!connection.switched() || !wire::contains(survey.accepted(), *connection.attempted))
      continue;
    const Version to = *connection.result.negotiated;
    if (wire::contains(survey.offered.value_or(declared), to)) continue;
    warnings.push_back(fmt::format(
        "{} switches to {}, which it does not offer: a client that lists it after Version "
        "Negotiation takes that for a downgrade",
        survey.target, wire::to_string(to)));
  }
}

}  // namespace

VersionList Survey::accepted() const {
  VersionList versions;
  for (const Connection& connection : connections) {
    if (connection.direct() && connection.available.size() == 1)
      versions.push_back(*connection.attempted);
  }
  return versions;
}

const Survey::Connection* Survey::downgrade() const {
  const auto found = std::ranges::find_if(connections, [](const Connection& connection) {
    const engine::ClientResult& result = connection.result;
    const bool declares_none =
        connection.offered && result.declared && result.declared->available.empty();
    return result.outcome == Outcome::refused && !declares_none &&
           result.error_code ==
               static_cast<uint64_t>(wire::TransportError::version_negotiation_error);
  });
  return found != connections.end() ? &*found : nullptr;
}

Survey survey(const std::string& target, engine::ClientSettings client,
              const engine::ServerTrust& trust) {
  Survey result{.target = target, .address = client.path.remote};
  try {
    Surveyor(std::move(client), trust, result).run();
  } catch (const std::system_error& error) {
    result.error = error.code().message();
  }
  return result;
}

Assessment assess(const std::vector<Survey>& surveys) {
  Assessment assessment;
  for (const Survey& survey : surveys) {
    for (const Survey& other : surveys) {
      if (&other != &survey) compare(survey, other, assessment.hazards);
    }
    add_warnings(survey, assessment.warnings);
    assessment.healthy &= survey.error.empty() && !survey.accepted().empty() && !survey.downgrade();
  }
  assessment.healthy &= assessment.hazards.empty();
  return assessment;
}

}  // namespace quicedge::app

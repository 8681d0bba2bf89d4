#include "app/probe/report.h"

#include <fmt/core.h>

#include <boost/json.hpp>

namespace quicedge::app {
namespace {

namespace json = boost::json;
using Outcome = engine::ClientResult::Outcome;

std::string_view name_of(Outcome outcome) {
  switch (outcome) {
    case Outcome::complete: return "complete";
    case Outcome::version_negotiation: return "no_common_version";
    case Outcome::closed_by_server: return "closed_by_server";
    case Outcome::refused: return "refused";
    default: return "timeout";
  }
}

std::string describe(const engine::ClientResult& result) {
  std::string why = result.error_code ? fmt::format(" with error {:#x}", *result.error_code) : "";
  if (!result.reason.empty()) why += ": " + wire::printable(result.reason);
  switch (result.outcome) {
    case Outcome::complete:
      return fmt::format("complete in {}{}", wire::to_string(*result.negotiated),
                         result.retried ? ", after Retry" : "");
    case Outcome::version_negotiation: return "no version in common";
    case Outcome::closed_by_server: return "closed by the server" + why;
    case Outcome::refused: return "refused" + why;
    default: return "timed out";
  }
}

std::string describe(const Survey::Connection& connection) {
  std::string start =
      connection.original ? wire::to_string(*connection.original) : "unknown version";
  if (!connection.offered && connection.available.size() > 1) {
    start += ", preferring " + wire::to_string(connection.available.front());
  }
  return fmt::format("  {:21} {}{}\n", start,
                     connection.offered ? "Version Negotiation, then " : "",
                     describe(connection.result));
}

std::string describe(const Survey& survey) {
  std::string text = wire::printable(survey.target);
  const std::string address = survey.address ? survey.address->to_string() : text;
  if (address != text) text += " (" + address + ")";
  if (!survey.error.empty()) return text + "\n  cannot be reached: " + survey.error + "\n";

  std::string switches;
  for (const Survey::Connection& connection : survey.connections) {
    if (!connection.switched()) continue;
    switches += fmt::format("{}{} to {}", switches.empty() ? "" : ", ",
                            wire::to_string(*connection.attempted),
                            wire::to_string(*connection.result.negotiated));
  }
  text += fmt::format(
      "\n  Offered:              {}\n  Handshakes in:        {}\n  Compatible switch:    {}"
      "\n  Fully-Deployed:       {}\n\n",
      survey.offered ? wire::to_string(*survey.offered) : "no Version Negotiation received",
      wire::to_string(survey.accepted()), switches.empty() ? "none" : switches,
      survey.fully_deployed ? wire::to_string(*survey.fully_deployed) : "not declared");
  for (const Survey::Connection& connection : survey.connections) text += describe(connection);
  return text;
}

json::value json_text(std::string_view text) {
  return text.empty() ? json::value() : json::value(wire::printable(text));
}

json::value json_version(std::optional<wire::Version> version) {
  return version ? json::value(wire::to_hex(*version)) : json::value();
}

json::value json_versions(const std::optional<wire::VersionList>& versions) {
  if (!versions) return nullptr;
  json::array list;
  for (const wire::Version version : *versions) list.push_back(json_version(version));
  return list;
}

json::object json_connection(const Survey::Connection& connection) {
  const engine::ClientResult& result = connection.result;
  return {{"original", json_version(connection.original)},
          {"version_negotiation", json_versions(connection.offered)},
          {"attempted", json_version(connection.attempted)},
          {"available", json_versions(connection.available)},
          {"retry", result.retried},
          {"outcome", name_of(result.outcome)},
          {"negotiated", json_version(result.negotiated)},
          {"alpn", json_text(result.alpn)},
          {"error_code", result.error_code ? json::value(*result.error_code) : json::value()},
          {"reason", json_text(result.reason)}};
}

json::object json_survey(const Survey& survey) {
  json::array connections;
  for (const auto& connection : survey.connections)
    connections.push_back(json_connection(connection));
  return {
      {"target", json_text(survey.target)},
      {"address", json_text(survey.address ? survey.address->to_string() : "")},
      {"error", json_text(survey.error)},
      {"offered", json_versions(survey.offered)},
      {"accepted", json_versions(survey.accepted())},
      {"compatible_switch", std::ranges::any_of(survey.connections, &Survey::Connection::switched)},
      {"fully_deployed", json_versions(survey.fully_deployed)},
      {"downgrade", survey.downgrade() != nullptr},
      {"connections", std::move(connections)}};
}

json::array json_messages(const std::vector<std::string>& messages) {
  json::array list;
  for (const std::string& message : messages) list.push_back(json_text(message));
  return list;
}

}  // namespace

std::string to_text(const std::vector<Survey>& surveys, const Assessment& assessment) {
  std::string text;
  for (const Survey& survey : surveys) text += (text.empty() ? "" : "\n") + describe(survey);

  std::string verdict;
  for (const auto& warning : assessment.warnings)
    verdict += "Warning: " + wire::printable(warning) + ".\n";
  for (const auto& hazard : assessment.hazards)
    verdict += "Hazard: " + wire::printable(hazard) + ".\n";
  if (surveys.size() > 1 && assessment.healthy) {
    verdict +=
        "No client that moves between these instances could falsely detect a downgrade attack.\n";
  }
  return verdict.empty() ? text : text + "\n" + verdict;
}

std::string to_json(const std::vector<Survey>& surveys, const Assessment& assessment) {
  json::array instances;
  for (const Survey& survey : surveys) instances.push_back(json_survey(survey));
  return json::serialize(json::object{{"ok", assessment.healthy},
                                      {"instances", std::move(instances)},
                                      {"hazards", json_messages(assessment.hazards)},
                                      {"warnings", json_messages(assessment.warnings)}}) +
         "\n";
}

}  // namespace quicedge::app

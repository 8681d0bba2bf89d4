#include "app/probe/probe.h"

#include <fmt/core.h>

#include <charconv>

#include "app/config/units.h"
#include "app/probe/report.h"
#include "proxy/services.h"

namespace quicedge::app {
namespace {

struct Target {
  std::string host;
  uint16_t port = 443;
};

// HOST, HOST:PORT, [IPV6] or [IPV6]:PORT.
Target parse_target(std::string_view text) {
  if (wire::IpAddress::parse(text)) return {std::string(text)};
  Target target;
  std::string_view host = text;
  bool valid = true;
  if (const size_t colon = text.rfind(':'); colon != text.npos && !text.ends_with(']')) {
    const auto [end, error] = std::from_chars(text.begin() + colon + 1, text.end(), target.port);
    valid = error == std::errc{} && end == text.end() && target.port != 0;
    host = text.substr(0, colon);
  }
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  if (!valid || host.empty() ||
      (host.find_first_of(":/") != host.npos && !wire::IpAddress::parse(host))) {
    throw std::invalid_argument(fmt::format(
        "\"{}\" is not HOST:PORT; use a form such as example.com:443 or [2001:db8::1]:443",
        wire::printable(text)));
  }
  target.host = host;
  return target;
}

engine::ClientSettings client_settings(const ProbeOptions& options) {
  const auto timeout = config::parse_duration(options.timeout);
  if (!timeout || *timeout <= base::Duration{} || *timeout > std::chrono::hours(1)) {
    throw std::invalid_argument("--timeout takes a duration with a unit, such as 3s");
  }
  for (const std::string& protocol : options.alpn) {
    if (protocol.empty() || protocol.size() > UINT8_MAX) {
      throw std::invalid_argument("--alpn takes names of 1 to 255 bytes");
    }
  }
  return {.alpn = options.alpn, .timeout = *timeout};
}

engine::ServerTrust server_trust(const ProbeOptions& options) {
  if (options.insecure) return engine::ServerTrust::anyone();
  return engine::ServerTrust::authorities(options.ca_file.empty() ? std::nullopt
                                                                  : std::optional(options.ca_file));
}

// Some of a name's addresses may be unreachable (IPv6, say), so use the first that answers.
Survey survey_target(const std::string& text, const Target& target, engine::ClientSettings client,
                     const engine::ServerTrust& trust) {
  const auto literal = wire::IpAddress::parse(target.host);
  Survey result{.target = text, .error = "the name has no address"};
  for (const auto& address : literal ? std::vector{*literal} : proxy::system_look_up(target.host)) {
    client.path = {.local = {address}, .remote = {address, target.port}};
    result = survey(text, client, trust);
    if (result.error.empty()) break;
  }
  return result;
}

Exit run(const ProbeOptions& options) {
  std::vector<Target> targets;
  std::ranges::transform(options.targets, std::back_inserter(targets), parse_target);
  engine::ClientSettings client = client_settings(options);
  const engine::ServerTrust trust = server_trust(options);

  std::vector<Survey> surveys;
  for (size_t i = 0; i < targets.size(); ++i) {
    client.server_name = options.server_name.empty() ? targets[i].host : options.server_name;
    if (client.server_name.ends_with('.')) client.server_name.pop_back();
    surveys.push_back(survey_target(options.targets[i], targets[i], client, trust));
  }
  const Assessment assessment = assess(surveys);
  fmt::print("{}", options.json ? to_json(surveys, assessment) : to_text(surveys, assessment));
  return assessment.healthy ? Exit::done : Exit::failed;
}

}  // namespace

Exit probe(const ProbeOptions& options) {
  try {
    return run(options);
  } catch (const std::invalid_argument& error) {
    complain(fmt::format("{}.", error.what()));
    return Exit::usage;
  }
}

}  // namespace quicedge::app

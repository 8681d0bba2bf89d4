#pragma once

#include "negotiation/listener.h"

namespace quicedge::app {

// The listener's decision on one connection attempt.
struct Finding {
  using Decision = negotiation::Verdict::Decision;

  wire::Endpoint client;
  wire::Version version{};
  wire::Buffer dcid;
  size_t datagrams = 0;  // with Initial packets, up to the decision
  std::optional<std::string> server_name;
  negotiation::Ech ech{};
  std::vector<std::string> alpn;
  std::optional<negotiation::VersionInformation> version_information;
  Decision decision = Decision::incomplete;
  std::optional<wire::Version> negotiated;
  std::string reason;
};

std::string_view to_string(Finding::Decision decision);

// One line each, in plain ASCII whatever the capture held.
std::string to_json(const Finding& finding);
std::string table_heading();
std::string to_table_row(const Finding& finding);

}  // namespace quicedge::app

#pragma once

#include "engine/quic/client.h"

namespace quicedge::app {

// The results of probing one instance.
struct Survey {
  // A connection as a client makes it: one attempt, or two with Version Negotiation between them.
  struct Connection {
    std::optional<wire::Version> original;  // none: a reserved one
    wire::VersionList available;            // listed in the last attempt
    std::optional<wire::VersionList> offered;
    std::optional<wire::Version> attempted;  // none: no version in common
    engine::ClientResult result;

    bool complete() const { return result.outcome == engine::ClientResult::Outcome::complete; }
    bool direct() const { return complete() && !offered; }
    bool switched() const { return complete() && result.negotiated != attempted; }
  };

  std::string target;  // as the user wrote it
  std::optional<wire::Endpoint> address;
  std::string error;                         // why it could not be reached
  std::optional<wire::VersionList> offered;  // without reserved versions
  std::optional<wire::VersionList> fully_deployed;
  std::vector<Connection> connections;

  // Versions in which a handshake completed without a change of version.
  wire::VersionList accepted() const;
  // The first connection that the client aborted with VERSION_NEGOTIATION_ERROR, or null.
  const Connection* downgrade() const;
};

// Blocks for a few handshakes. `client` has all but the versions.
Survey survey(const std::string& target, engine::ClientSettings client,
              const engine::ServerTrust& trust);

// Messages about what could go wrong for clients.
struct Assessment {
  std::vector<std::string> hazards;   // between instances
  std::vector<std::string> warnings;  // allowed by the RFC, but at a cost
  bool healthy = true;                // no hazard or downgrade, and every instance was reached
};

Assessment assess(const std::vector<Survey>& surveys);

}  // namespace quicedge::app

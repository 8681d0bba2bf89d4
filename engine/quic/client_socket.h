#pragma once

#include "engine/quic/client.h"

namespace quicedge::engine {

// A client's exchanges over an ordinary UDP socket. They block, so no worker may use them. Each
// has a socket of its own, and throws std::system_error if the server cannot be reached at all.

// `settings.path.remote` is the server.
ClientResult shake_hands(const ClientSettings& settings, const ServerTrust& trust);

// The versions that the server lists in reply to a reserved version. Null if it does not reply.
std::optional<wire::VersionList> ask_for_versions(const wire::Endpoint& server,
                                                  base::Duration timeout);

}  // namespace quicedge::engine

#pragma once

#include "engine/quic/settings.h"
#include "http/settings.h"
#include "negotiation/settings.h"
#include "passthrough/snapshot.h"
#include "proxy/snapshot.h"

namespace quicedge::edge {

// All that the workers need of one configuration. A reload swaps it whole.
struct Settings {
  negotiation::VersionSets versions;
  negotiation::AdmissionSettings admission;
  // Read only at start-up. Without one, it is derived from the port's MAC address.
  std::optional<uint32_t> server_id;
  std::shared_ptr<const engine::Settings> engine;
  http::Settings http;
  // Services::configure() sets these two.
  std::shared_ptr<const proxy::ProxySnapshot> proxy;
  std::shared_ptr<const passthrough::PassthroughSnapshot> passthrough;
};

}  // namespace quicedge::edge

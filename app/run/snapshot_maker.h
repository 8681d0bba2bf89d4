#pragma once

#include "app/config/edge.h"
#include "dataplane/settings.h"
#include "edge/settings.h"

namespace quicedge::app {

class Takeover;
struct Legacy;

// Makes the workers' settings at start and at each reload, and keeps what must outlast a reload.
class SnapshotMaker {
 public:
  // Opens SSLKEYLOGFILE if it is set, with a warning in the log. Throws std::system_error.
  SnapshotMaker(const dataplane::Settings& device, Takeover* takeover = nullptr);

  void bequeath(Legacy& legacy) const;

  std::shared_ptr<edge::Settings> make(const config::EdgeConfig& edge,
                                       const negotiation::VersionSets& versions);

 private:
  const size_t fixed_memory_;
  const std::vector<wire::Endpoint> retiring_;
  uint8_t generation_ = 0;
  crypto::ClusterSecrets former_secrets_;
  const std::shared_ptr<engine::Budget> budget_;
  crypto::ClusterSecrets own_secret_{crypto::ClusterSecret::random()};
  std::shared_ptr<crypto::ReplayFilter> replay_filter_;
  std::shared_ptr<const crypto::KeyLog> key_log_;
};

}  // namespace quicedge::app

#include "app/run/snapshot_maker.h"

#include "base/log.h"

namespace quicedge::app {

SnapshotMaker::SnapshotMaker() {
  const char* path = secure_getenv("SSLKEYLOGFILE");
  if (path == nullptr || *path == '\0') return;
  key_log_ = std::make_shared<crypto::KeyLog>(path);
  base::log_warning("SSLKEYLOGFILE is set: whoever reads {} can decrypt every connection",
                    wire::printable(path));
}

std::shared_ptr<edge::Settings> SnapshotMaker::make(const config::EdgeConfig& edge,
                                                    const negotiation::VersionSets& versions) {
  if (edge.tls.early_data && !replay_filter_) {
    replay_filter_ = std::make_shared<crypto::ReplayFilter>();
  }
  return std::make_shared<edge::Settings>(
      edge::Settings{.versions = versions,
                     .admission = edge.admission,
                     .server_id = edge.server_id,
                     .engine = std::make_shared<engine::Settings>(engine::Settings{
                         .transport = edge.transport,
                         .tls = edge.tls,
                         .secrets = edge.secrets.empty() ? own_secret_ : edge.secrets,
                         .fully_deployed = versions.fully_deployed,
                         .replay_filter = replay_filter_,
                         .key_log = key_log_}),
                     .http = edge.http});
}

}  // namespace quicedge::app

#include "app/run/snapshot_maker.h"

#include "app/run/memory_limit.h"
#include "app/upgrade/takeover.h"
#include "base/log.h"
#include "dataplane/device/sizes.h"

namespace quicedge::app {
namespace {

constexpr size_t kMebibyte = size_t{1} << 20;
// A worker's waiting datagrams, incomplete first flights and log queue.
constexpr size_t kWorkerMebibytes = 32;
constexpr size_t kBytesPerFlow = 200;

}  // namespace

SnapshotMaker::SnapshotMaker(const dataplane::Settings& device, Takeover* takeover)
    : fixed_memory_((dataplane::dpdk_mebibytes(device) + device.workers * kWorkerMebibytes) *
                    kMebibyte),
      retiring_(device.retiring),
      budget_(std::make_shared<engine::Budget>(device.workers)) {
  if (takeover != nullptr) {
    Legacy& legacy = takeover->legacy();
    generation_ = takeover->generation();
    former_secrets_ = legacy.id_secrets;
    if (legacy.own_secret) own_secret_ = {*legacy.own_secret};
    if (legacy.replay_filter)
      replay_filter_ = std::make_shared<crypto::ReplayFilter>(std::move(legacy.replay_filter));
  }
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
  // What neither connections nor flows get is for fragmentation and for what the estimates miss.
  const size_t available = std::max(memory_limit(), fixed_memory_ + 32 * kMebibyte) - fixed_memory_;
  engine::BudgetSettings limits = edge.limits;
  limits.max_memory = edge.max_memory.value_or(available / 5 * 3);
  negotiation::AdmissionSettings admission = edge.admission;
  if (!edge.sets_max_flows) {
    admission.max_flows =
        std::min(admission.max_flows, available / 5 / budget_->workers() / kBytesPerFlow);
  }
  return std::make_shared<edge::Settings>(
      edge::Settings{.versions = versions,
                     .admission = admission,
                     .server_id = edge.server_id,

                     .engine = std::make_shared<engine::Settings>(engine::Settings{
                         .transport = edge.transport,
                         .limits = limits,
                         .tls = edge.tls,
                         .secrets = edge.secrets.empty() ? own_secret_ : edge.secrets,
                         .fully_deployed = versions.fully_deployed,
                         .tcp_ports = edge.tcp_ports,
                         .preferred_addresses = edge.preferred_addresses,
                         .has_peers = edge.lists_peers,
                         .budget = budget_,
                         .replay_filter = replay_filter_,
                         .key_log = key_log_}),
                     .http = edge.http,
                     .proxies = edge.proxies,
                     .cluster = edge.cluster,
                     .generation = generation_,
                     .former_secrets = std::exchange(former_secrets_, {}),
                     .retiring = retiring_});
}

void SnapshotMaker::bequeath(Legacy& legacy) const {
  legacy.own_secret = own_secret_.front();
  if (replay_filter_)
    legacy.replay_filter = base::Descriptor::duplicate(replay_filter_->descriptor());
}

}  // namespace quicedge::app

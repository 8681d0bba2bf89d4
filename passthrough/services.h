#pragma once

#include <map>
#include <mutex>
#include <thread>

#include "crypto/secret.h"
#include "dataplane/settings.h"
#include "passthrough/snapshot.h"

namespace quicedge::passthrough {

// The part of passthrough that is off the workers: it makes their snapshots, and reports and logs
// the servers' health. There is one in the process.
class PassthroughServices {
 public:
  explicit PassthroughServices(dataplane::Settings device);

  // For start-up and for every reload; servers that stay keep their health. If some server cannot
  // be written to, throws std::runtime_error with a sentence for the operator.
  void check(const std::vector<balancer::QuicPool>& pools) const;
  std::shared_ptr<const PassthroughSnapshot> configure(const std::vector<balancer::QuicPool>& pools,
                                                       const crypto::ClusterSecrets& secrets);

  // From any thread but a worker's.
  void report(base::MetricSink& sink) const;

 private:
  struct Entry {
    std::shared_ptr<QuicBackend> backend;
    bool listed = false;
    bool logged_up = true;
    unsigned rounds_unresolved = 0;
  };

  std::vector<uint8_t> sources_for(const wire::IpAddress& server, balancer::Forward forward) const;
  std::shared_ptr<QuicBackend> enlist(const balancer::QuicPool& pool, const wire::Endpoint& server);
  void log_changes();

  const dataplane::Settings device_;
  PassthroughSnapshot fixed_;

  mutable std::mutex mutex_;  // of entries_
  // Those that a reload removed stay, since flows may still lead to them.
  std::map<std::tuple<std::string, wire::Endpoint, balancer::Forward>, Entry> entries_;
  std::jthread logger_;
};

}  // namespace quicedge::passthrough

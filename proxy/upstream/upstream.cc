#include "proxy/upstream/upstream.h"

#include "http/h1/client.h"

namespace quicedge::proxy {

const http::ClientCodec& codec_for(const balancer::PoolSettings& /*pool*/) {
  return http::http1_client();
}

bool Upstream::is_ejected() const {
  // If the active checks have seen it fail and recover since, theirs is the newer knowledge.
  return ejection_.ejected(context_.now()) && server_->health.changes() == health_changes_;
}

void Upstream::record_success() {
  if (ejection_.ejected(context_.now())) server_->health.set_ejected_until(base::Instant::min());
  ejection_.record_success();
}

void Upstream::record_failure(const balancer::EjectionPolicy& policy, const char* static_text) {
  balancer::Health& health = server_->health;
  const uint32_t changes = health.changes();
  if (std::exchange(health_changes_, changes) != changes) ejection_.record_success();
  ejection_.record_failure(context_.now(), policy);
  if (is_ejected()) health.set_ejected_until(ejection_.until());
  health.record_failure(static_text);
}

}  // namespace quicedge::proxy

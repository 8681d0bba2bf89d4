#include "proxy/upstream/upstream.h"

#include "http/h1/client.h"
#include "http/h2/client.h"
#include "http/h3/client.h"

namespace quicedge::proxy {

const http::ClientCodec& codec_for(const balancer::PoolSettings& pool) {
  if (pool.protocol == balancer::Protocol::http3) return http::http3_client();
  return pool.protocol == balancer::Protocol::http2 ? http::http2_client(pool.http.tls.has_value())
                                                    : http::http1_client();
}

Upstream::Lease::Lease(Upstream& upstream, RequestQueue* queue)
    : upstream_(upstream), queue_(queue) {
  upstream_.traffic_.active.add();
}

Upstream::Lease::~Lease() {
  upstream_.traffic_.active.subtract();
  if (queue_ == nullptr) return;
  --upstream_.server_->slots_taken;
  queue_->on_free_slot();
}

bool Upstream::take_slot(unsigned limit) {
  for (unsigned taken = server_->slots_taken; taken < limit;) {
    if (server_->slots_taken.compare_exchange_weak(taken, taken + 1)) return true;
  }
  return false;
}

bool Upstream::is_ejected() const {
  // If the active checks have seen it fail and recover since, theirs is the newer knowledge.
  return ejection_.ejected(context_.now()) && server_->health.changes() == health_changes_;
}

void Upstream::record_success() {
  if (ejection_.ejected(context_.now())) {
    server_->health.readmit(context_.now());
    readmitted_ = context_.now();
  }
  ejection_.record_success();
}

void Upstream::record_failure(const balancer::EjectionPolicy& policy, const char* static_text) {
  balancer::Health& health = server_->health;
  const uint32_t changes = health.changes();
  if (std::exchange(health_changes_, changes) != changes) ejection_.record_success();
  ejection_.record_failure(context_.now(), policy);
  if (is_ejected()) health.eject(context_.now(), readmitted_ = ejection_.until());
  health.record_failure(static_text);
}

}  // namespace quicedge::proxy

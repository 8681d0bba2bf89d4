#pragma once

#include "base/metrics.h"
#include "base/rate_limit.h"
#include "crypto/token.h"
#include "negotiation/replies.h"
#include "negotiation/retry_batch.h"
#include "negotiation/retry_switch.h"

namespace quicedge::negotiation {

// Decides who may start a connection: tokens, Retry and the bounds on connections.
class Admission {
 public:
  // While one of these lives, write_retry() only gives a packet's size. All the packets are written
  // when it ends, which is quicker.
  class Burst {
   public:
    explicit Burst(Admission& admission) : admission_(admission) { admission_.in_burst_ = true; }
    Burst(const Burst&) = delete;
    Burst& operator=(const Burst&) = delete;
    ~Burst() {
      admission_.in_burst_ = false;
      admission_.retries_.finish();
    }

   private:
    Admission& admission_;
  };

  Admission(AdmissionSettings settings, const crypto::ClusterSecrets& secrets,
            crypto::IdIssuer& ids);

  void configure(AdmissionSettings settings, const crypto::ClusterSecrets& secrets);
  void observe(const Load& load, base::Instant now);
  base::Instant next_deadline() const { return switch_.next_deadline(); }
  // Whether a client without a token must answer a Retry first.
  bool demands_proof() const;

  // For an Initial that has a token. Null for a Retry token of ours that is no longer good: its
  // client would ignore a second Retry, so it gets INVALID_TOKEN (RFC 9000 §8.1.2). Any other bad
  // token is as none (§8.1.3).
  std::optional<AddressProof> examine_token(const wire::LongPacket& initial,
                                            const wire::Endpoint& client, base::WallTime now);
  wire::ConnectionId issue_id() { return ids_.issue(); }
  size_t write_retry(const Attempt& attempt, const wire::Endpoint& client, base::WallTime now,
                     wire::MutableBytes out);
  // For a NEW_TOKEN frame. `version` is the negotiated one (RFC 9369 §5).
  wire::Buffer make_token(const wire::IpAddress& client, wire::Version version, base::WallTime now);

  // Takes a whole flight into the bounds on connections, or says which it would break.
  std::optional<Refusal> admit(const FirstFlight& flight, base::Instant now);

  void report(base::MetricSink& sink) const;

 private:
  AdmissionSettings settings_;
  std::optional<crypto::TokenCodec> tokens_;
  crypto::IdIssuer& ids_;
  RetryBatch retries_;
  bool in_burst_ = false;
  Load load_;
  RetrySwitch switch_;
  crypto::KeyedHash hash_;
  std::vector<base::RateLimit> prefixes_;  // by hash; prefixes that collide share a limit

  struct {
    base::Counter retry_on, retries;
    base::Counter retry_tokens, new_tokens, invalid_tokens, unknown_tokens;
    base::Counter over_connections, over_half_open, over_prefix_rate;
  } counters_;
};

}  // namespace quicedge::negotiation

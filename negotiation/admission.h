#pragma once

#include "base/metrics.h"
#include "base/rate_limit.h"
#include "crypto/token.h"
#include "negotiation/replies.h"
#include "negotiation/retry_batch.h"
#include "negotiation/retry_switch.h"

namespace quicedge::negotiation {

// Decides who may start a connection: tokens, Retry packets and connection limits.
class Admission {
 public:
  // While a Burst exists, write_retry() only returns a packet's size. The destructor writes all the
  // packets together, which is faster.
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
  // Whether a client without a token must first validate its address through a Retry packet.
  bool demands_proof() const;

  // Validates an Initial's token. Returns null for one of our Retry tokens that is no longer valid:
  // its client would ignore a second Retry packet, so it gets INVALID_TOKEN (RFC 9000 §8.1.2). Any
  // other invalid token is treated as no token (§8.1.3).
  std::optional<AddressProof> examine_token(const wire::LongPacket& initial,
                                            const wire::Endpoint& client, base::WallTime now);
  // The same test, which counts nothing.
  AddressProof::Kind peek_at_token(const wire::LongPacket& initial, const wire::Endpoint& client,
                                   base::WallTime now);
  wire::ConnectionId issue_id() { return ids_.issue(); }
  size_t write_retry(const Attempt& attempt, const wire::Endpoint& client, base::WallTime now,
                     wire::MutableBytes out);
  // For a NEW_TOKEN frame. `version` is the negotiated one (RFC 9369 §5).
  wire::Buffer make_token(const wire::IpAddress& client, wire::Version version, base::WallTime now);

  // Counts a complete flight against the connection limits, or returns the limit it would exceed.
  std::optional<Refusal> admit(const FirstFlight& flight, base::Instant now);
  // The part of that which holds for passthrough too.
  std::optional<Refusal> check_prefix_rate(const FirstFlight& flight, base::Instant now);
  // Whether a flight with no token may cost a decryption of ECH, which no other limit would count.
  bool affords_decryption(base::Instant now);
  // Both limits for a TCP client, whose address the kernel has validated. The worker has `open`
  // connections.
  bool admits_over_tcp(const wire::IpAddress& client, size_t open, base::Instant now);
  const AdmissionSettings& settings() const { return settings_; }

  void report(base::MetricSink& sink) const;

 private:
  bool is_within_rate(const wire::IpAddress& client, base::Instant now);

  AdmissionSettings settings_;
  std::optional<crypto::TokenCodec> tokens_;
  crypto::IdIssuer& ids_;
  RetryBatch retries_;
  bool in_burst_ = false;
  Load load_;
  RetrySwitch switch_;
  base::RateLimit decryptions_;
  crypto::KeyedHash hash_;
  std::vector<base::RateLimit> prefixes_;  // by hash; prefixes that collide share a limit

  struct {
    base::Counter retry_on, retries;
    base::Counter retry_tokens, new_tokens, invalid_tokens, unknown_tokens;
    base::Counter over_connections, over_half_open, over_prefix_rate;
  } counters_;
};

}  // namespace quicedge::negotiation

#include "negotiation/admission.h"

namespace quicedge::negotiation {
namespace {

using crypto::Token;

constexpr std::chrono::seconds kClockSkew{2};  // Retry offload draft, §4
constexpr size_t kPrefixSlots = 16384;
constexpr size_t kDecryptionsPerSecond = 2000;  // roughly a tenth of a core

constexpr Refusal refused(std::string_view reason) {
  return {wire::TransportError::connection_refused, reason};
}

bool is_valid(const std::optional<Token>& token, const wire::LongPacket& initial,
              const wire::Endpoint& client, base::WallTime now) {
  return token && now <= token->expiry + kClockSkew && token->version == initial.spec->version &&
         (token->kind != Token::Kind::retry || token->port == client.port);
}

}  // namespace

Admission::Admission(AdmissionSettings settings, const crypto::ClusterSecrets& secrets,
                     crypto::IdIssuer& ids)
    : ids_(ids), prefixes_(kPrefixSlots) {
  configure(std::move(settings), secrets);
}

void Admission::configure(AdmissionSettings settings, const crypto::ClusterSecrets& secrets) {
  settings_ = std::move(settings);
  tokens_.emplace(secrets);
  counters_.retry_on.set(demands_proof());
}

void Admission::observe(const Load& load, base::Instant now) {
  load_ = load;
  switch_.observe(load, settings_, now);
  counters_.retry_on.set(demands_proof());
}

bool Admission::demands_proof() const {
  using enum AdmissionSettings::Retry;
  return settings_.retry == always || (settings_.retry == automatic && switch_.on());
}

std::optional<AddressProof> Admission::examine_token(const wire::LongPacket& initial,
                                                     const wire::Endpoint& client,
                                                     base::WallTime now) {
  const auto token = tokens_->open(initial.token, client.address, initial.dcid, now);
  const bool good = is_valid(token, initial, client, now);

  if (token && token->kind == Token::Kind::retry) {
    if (!good) {
      counters_.invalid_tokens.add();
      return std::nullopt;
    }
    counters_.retry_tokens.add();
    switch_.retry_answered();
    return AddressProof{AddressProof::Kind::retry, token->original_dcid};
  }
  (good ? counters_.new_tokens : counters_.unknown_tokens).add();
  return AddressProof{good ? AddressProof::Kind::new_token : AddressProof::Kind::none};
}

AddressProof::Kind Admission::peek_at_token(const wire::LongPacket& initial,
                                            const wire::Endpoint& client, base::WallTime now) {
  if (initial.token.empty()) return AddressProof::Kind::none;
  const auto token = tokens_->open(initial.token, client.address, initial.dcid, now);
  if (!is_valid(token, initial, client, now)) return AddressProof::Kind::none;
  return token->kind == Token::Kind::retry ? AddressProof::Kind::retry
                                           : AddressProof::Kind::new_token;
}

size_t Admission::write_retry(const Attempt& attempt, const wire::Endpoint& client,
                              base::WallTime now, wire::MutableBytes out) {
  // An ID of our own, so that the next Initial finds this instance and worker.
  const wire::Bytes retry_scid = ids_.issue().bytes();
  const Token token{.kind = Token::Kind::retry,
                    .expiry = now + settings_.retry_token_lifetime,
                    .version = attempt.spec.version,
                    .original_dcid = wire::ConnectionId(attempt.dcid),
                    .port = client.port};
  const size_t size = retries_.add({attempt.spec, attempt.scid, retry_scid, client.address, token},
                                   *tokens_, now, out);
  if (!in_burst_) retries_.finish();
  counters_.retries.add();
  switch_.retry_sent();
  return size;
}

wire::Buffer Admission::make_token(const wire::IpAddress& client, wire::Version version,
                                   base::WallTime now) {
  std::array<uint8_t, crypto::TokenCodec::kMaxSize> space;
  wire::Writer token(space);
  tokens_->seal({.kind = Token::Kind::new_token,
                 .expiry = now + settings_.new_token_lifetime,
                 .version = version},
                client, {}, now, token);
  return wire::to_buffer(token.written());
}

std::optional<Refusal> Admission::admit(const FirstFlight& flight, base::Instant now) {
  if (load_.connections >= settings_.max_connections) {
    counters_.over_connections.add();
    return refused("too many connections");
  }
  if (load_.half_open >= settings_.max_half_open) {
    counters_.over_half_open.add();
    return refused("too many handshakes");
  }
  if (const auto refusal = check_prefix_rate(flight, now)) return refusal;
  Load load = load_;
  ++load.connections;
  ++load.half_open;
  ++load.backlog;
  observe(load, now);
  return std::nullopt;
}

// Only validated addresses count, or spoofed packets could use up another network's limit.
std::optional<Refusal> Admission::check_prefix_rate(const FirstFlight& flight, base::Instant now) {
  if (flight.proof.kind == AddressProof::Kind::none || flight.is_counted ||
      is_within_rate(flight.path.remote.address, now))
    return std::nullopt;
  return refused("too many new connections from this network");
}

bool Admission::affords_decryption(base::Instant now) {
  return settings_.retry == AdmissionSettings::Retry::never ||
         decryptions_.take(kDecryptionsPerSecond, now);
}

bool Admission::admits_over_tcp(const wire::IpAddress& client, size_t open, base::Instant now) {
  if (open < settings_.max_connections) return is_within_rate(client, now);
  counters_.over_connections.add();
  return false;
}

bool Admission::is_within_rate(const wire::IpAddress& client, base::Instant now) {
  if (settings_.prefix_rate == 0) return true;
  const uint64_t hash = hash_(client.network().octets);
  if (prefixes_[hash % kPrefixSlots].take(settings_.prefix_rate, now)) return true;
  counters_.over_prefix_rate.add();
  return false;
}

void Admission::report(base::MetricSink& sink) const {
  sink.gauge("retry_active", "Workers that send Retry packets to clients without a token.", {},
             counters_.retry_on.value());
  sink.counter("retries_total", "Retry packets sent.", {}, counters_.retries.value());

  const auto token = [&](std::string_view result, const base::Counter& counter) {
    sink.counter("tokens_total", "Tokens received in first flights, by validation result.",
                 {{"result", result}}, counter.value());
  };
  token("retry", counters_.retry_tokens);
  token("new_token", counters_.new_tokens);
  token("invalid", counters_.invalid_tokens);
  token("unknown", counters_.unknown_tokens);

  const auto bound = [&](std::string_view name, const base::Counter& counter) {
    sink.counter("refused_connections_total", "Connections refused, by the limit that was reached.",
                 {{"bound", name}}, counter.value());
  };
  bound("max_connections", counters_.over_connections);
  bound("max_half_open", counters_.over_half_open);
  bound("prefix_rate", counters_.over_prefix_rate);
}

}  // namespace quicedge::negotiation

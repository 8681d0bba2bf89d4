#include "crypto/id_issuer.h"

#include "crypto/random.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::crypto {
namespace {

constexpr size_t kMaxRetiredSecrets = 4;

}  // namespace

IdIssuer::IdIssuer(const ClusterSecrets& secrets, Owner self) : self_(self) {
  fill_random({reinterpret_cast<uint8_t*>(&counter_), sizeof counter_});
  rekey(secrets);
}

QuicLbCodec IdIssuer::codec_of(const ClusterSecret& secret) {
  std::array<uint8_t, 17> material;
  secret.derive("connection id", wire::Bytes{}, material);
  const uint8_t config_id = material.back() % QuicLbCodec::kUnroutableConfig;
  return *QuicLbCodec::create(config_id, 4, 12, wire::Bytes(material).first(16));
}

void IdIssuer::rekey(const ClusterSecrets& secrets) {
  std::vector<Generation> next;
  next.reserve(secrets.size() + kMaxRetiredSecrets);
  for (const ClusterSecret& secret : secrets) next.push_back({secret, codec_of(secret)});
  for (const Generation& old : generations_) {
    const bool gone = std::ranges::find(secrets, old.secret) == secrets.end();
    if (gone && next.size() < secrets.size() + kMaxRetiredSecrets) next.push_back(old);
  }
  generations_ = std::move(next);
  in_stock_ = 0;
}

void IdIssuer::restock() {
  std::array<QuicLbCodec::Plaintext, std::tuple_size_v<decltype(stock_)>> texts{};
  for (QuicLbCodec::Plaintext& text : texts) {
    wire::Writer writer(text);
    writer.u32(self_.server_id);
    writer.u16(self_.worker);
    writer.u16(0);
    writer.u64(counter_++);
  }
  generations_.front().codec.encode(texts, stock_);
  in_stock_ = stock_.size();
}

std::optional<IdIssuer::Owner> IdIssuer::Generation::owner_of(wire::Bytes id) const {
  const auto plaintext = codec.decode(id);
  if (!plaintext) return std::nullopt;
  wire::Reader reader(*plaintext);
  const Owner owner{.server_id = reader.u32(), .worker = reader.u16()};
  return reader.u16() == 0 ? std::optional(owner) : std::nullopt;
}

std::optional<IdIssuer::Owner> IdIssuer::owner_of(wire::Bytes id) const {
  // Two secrets may share a config ID, and the wrong one passes the check for zeros once in 65,536
  // times. Prefer a result with our server ID, which the wrong one will not also produce.
  std::optional<Owner> found;
  for (const Generation& generation : generations_) {
    const auto owner = generation.owner_of(id);
    if (owner && owner->server_id == self_.server_id) return owner;
    if (!found) found = owner;
  }
  return found;
}

ResetToken IdIssuer::reset_token(wire::Bytes id) const {
  const auto issued_here = [&](const Generation& generation) {
    const auto owner = generation.owner_of(id);
    return owner && owner->server_id == self_.server_id;
  };
  const auto found = std::ranges::find_if(generations_, issued_here);
  ResetToken token;
  (found != generations_.end() ? *found : generations_.front())
      .secret.derive("stateless reset", id.first(kIdSize), token);
  return token;
}

}  // namespace quicedge::crypto

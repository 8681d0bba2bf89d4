#include "crypto/id_issuer.h"

#include "crypto/random.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::crypto {
namespace {

constexpr size_t kMaxRetiredSecrets = 4;

}  // namespace

IdIssuer::IdIssuer(const ClusterSecrets& secrets, Owner self, const ClusterSecrets& former)
    : self_(self) {
  fill_random({reinterpret_cast<uint8_t*>(&counter_), sizeof counter_});
  rekey(former);
  rekey(secrets);
}

ClusterSecrets IdIssuer::secrets() const {
  ClusterSecrets all;
  for (const Key& key : keys_) all.push_back(key.secret);
  return all;
}

QuicLbCodec IdIssuer::codec_of(const ClusterSecret& secret) {
  std::array<uint8_t, 17> material;
  secret.derive("connection id", wire::Bytes{}, material);
  const uint8_t config_id = material.back() % QuicLbCodec::kUnroutableConfig;
  return *QuicLbCodec::create(config_id, 4, 12, wire::Bytes(material).first(16));
}

void IdIssuer::rekey(const ClusterSecrets& secrets) {
  std::vector<Key> next;
  next.reserve(secrets.size() + kMaxRetiredSecrets);
  for (const ClusterSecret& secret : secrets) next.push_back({secret, codec_of(secret)});
  for (const Key& old : keys_) {
    const bool gone = std::ranges::find(secrets, old.secret) == secrets.end();
    if (gone && next.size() < secrets.size() + kMaxRetiredSecrets) next.push_back(old);
  }
  keys_ = std::move(next);
  in_stock_ = 0;
}

void IdIssuer::restock() {
  std::array<QuicLbCodec::Plaintext, std::tuple_size_v<decltype(stock_)>> texts{};
  for (QuicLbCodec::Plaintext& text : texts) {
    wire::Writer writer(text);
    writer.u32(self_.server_id);
    writer.u8(self_.generation);
    writer.u8(self_.worker);
    writer.u16(0);
    writer.u64(counter_++);
  }
  keys_.front().codec.encode(texts, stock_);
  in_stock_ = stock_.size();
}

std::optional<IdIssuer::Owner> IdIssuer::Key::owner_of(wire::Bytes id) const {
  const auto plaintext = codec.decode(id);
  if (!plaintext) return std::nullopt;
  wire::Reader reader(*plaintext);
  Owner owner{.server_id = reader.u32(), .generation = reader.u8()};
  owner.worker = reader.u8();
  return reader.u16() == 0 ? std::optional(owner) : std::nullopt;
}

std::optional<IdIssuer::Owner> IdIssuer::owner_of(wire::Bytes id) const {
  // Two secrets may share a config ID, and the wrong one passes the check for zeros once in 65,536
  // times. Prefer a result with our server ID, which the wrong one will not also produce.
  std::optional<Owner> found;
  for (const Key& key : keys_) {
    const auto owner = key.owner_of(id);
    if (owner && owner->server_id == self_.server_id) return owner;
    if (!found) found = owner;
  }
  return found;
}

ResetToken IdIssuer::reset_token(wire::Bytes id) const {
  const auto issued_here = [&](const Key& key) {
    const auto owner = key.owner_of(id);
    return owner && owner->server_id == self_.server_id;
  };
  const auto found = std::ranges::find_if(keys_, issued_here);
  ResetToken token;
  (found != keys_.end() ? *found : keys_.front())
      .secret.derive("stateless reset", id.first(kIdSize), token);
  return token;
}

}  // namespace quicedge::crypto

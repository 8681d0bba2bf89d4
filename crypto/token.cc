#include "crypto/token.h"

#include "crypto/check.h"
#include "wire/reader.h"

namespace quicedge::crypto {
namespace {

constexpr uint8_t kNewTokenBit = 0x80;
constexpr uint8_t kSequenceBits = 0x7f;
constexpr size_t kUniqueSize = 12;
constexpr size_t kHeadSize = 1 + kUniqueSize;

using Scratch = std::array<uint8_t, TokenCodec::kMaxSize>;

uint64_t epoch_of(base::WallTime time) {
  return time.time_since_epoch() / TokenCodec::kEpoch;
}

[[gnu::always_inline]] inline wire::Bytes associated_data(uint8_t first_byte, wire::Bytes unique,
                                                          const wire::IpAddress& client,
                                                          wire::Bytes retry_scid, Scratch& space) {
  wire::Writer out(space);
  out.bytes(client.bytes());
  if (client.is_v4()) out.bytes(std::array<uint8_t, 12>{});
  out.u8(first_byte);
  out.bytes(unique);
  if ((first_byte & kNewTokenBit) == 0) out.prefixed8(retry_scid);
  return out.written();
}

std::optional<Token> read_body(Token::Kind kind, wire::Bytes body) {
  wire::Reader reader(body);
  const uint64_t expiry = reader.u64();
  if (expiry > UINT32_MAX) return std::nullopt;  // a WallTime does not reach much further
  Token token{.kind = kind, .expiry = base::WallTime(std::chrono::seconds(expiry))};
  if (kind == Token::Kind::retry) {
    const wire::Bytes id = reader.prefixed8();
    if (id.size() > wire::ConnectionId::kMaxSize) return std::nullopt;
    token.original_dcid = wire::ConnectionId(id);
    token.port = reader.u16();
  }
  token.version = wire::Version{reader.u32()};
  // More opaque data may follow, so that a later release can add to it.
  return reader.ok() ? std::optional(token) : std::nullopt;
}

}  // namespace

TokenCodec::Key::Key(uint64_t key_epoch, wire::Bytes material)
    : epoch(key_epoch), aead(Suite::aes128_gcm, material.first(16)) {
  std::ranges::copy(material.last(iv.size()), iv.begin());
}

Nonce TokenCodec::Key::nonce(wire::Bytes unique) const {
  std::array<uint32_t, 3> words;
  std::memcpy(words.data(), unique.first(sizeof words).data(), sizeof words);
  const auto mask = std::bit_cast<decltype(words)>(iv);
  return std::bit_cast<Nonce>(
      std::array{words[0] ^ mask[0], words[1] ^ mask[1], words[2] ^ mask[2]});
}

const TokenCodec::Key& TokenCodec::KeyRing::key(uint64_t epoch) {
  std::optional<Key>& slot = keys[epoch & kSequenceBits];
  if (!slot || slot->epoch != epoch) [[unlikely]] {
    std::array<uint8_t, 16 + 12> material;
    secret.derive("token", epoch, material);
    slot.emplace(epoch, material);
  }
  return *slot;
}

TokenCodec::TokenCodec(const ClusterSecrets& secrets) {
  rings_.reserve(secrets.size());  // so that no ring is lost if growing fails
  for (const ClusterSecret& secret : secrets) rings_.emplace_back(new KeyRing{secret});
}

void TokenCodec::seal(const Token& token, const wire::IpAddress& client, wire::Bytes retry_scid,
                      base::WallTime now, wire::Writer& out) {
  Draft draft;
  write(token, client, retry_scid, now, out, draft);
  draft.seal();
}

void TokenCodec::write(const Token& token, const wire::IpAddress& client, wire::Bytes retry_scid,
                       base::WallTime now, wire::Writer& out, Draft& draft) {
  const bool retry = token.kind == Token::Kind::retry;
  const uint64_t epoch = epoch_of(now);
  const uint8_t first_byte = (retry ? 0 : kNewTokenBit) | (epoch & kSequenceBits);
  const wire::Bytes unique = random_.take(kUniqueSize);

  // A local Writer stays in registers; the caller's might alias the output.
  const size_t body_size = 8 + (retry ? 1 + token.original_dcid.size() + 2 : 0) + 4;
  wire::Writer clear(out.claim(kHeadSize + body_size + kTagSize));
  clear.u8(first_byte);
  clear.bytes(unique);
  clear.u64(std::chrono::ceil<std::chrono::seconds>(token.expiry.time_since_epoch()).count());
  if (retry) {
    clear.prefixed8(token.original_dcid.bytes());
    clear.u16(token.port);
  }
  clear.u32(static_cast<uint32_t>(token.version));
  must(clear.ok());

  const Key& key = rings_.front()->key(epoch);
  draft.aead_ = &key.aead;
  draft.nonce_ = key.nonce(unique);
  draft.body_ = clear.written().subspan(kHeadSize);
  draft.associated_size_ =
      associated_data(first_byte, unique, client, retry_scid, draft.associated_).size();
}

std::optional<Token> TokenCodec::open(wire::Bytes sealed, const wire::IpAddress& client,
                                      wire::Bytes retry_scid, base::WallTime now) {
  std::array<uint8_t, 2 * kMaxSize> body;
  if (sealed.size() < kHeadSize + kTagSize || sealed.size() > body.size()) return std::nullopt;
  const wire::Bytes head = sealed.first(kHeadSize);
  const wire::Bytes ciphertext = sealed.subspan(kHeadSize);
  Scratch space;
  const wire::Bytes associated =
      associated_data(head[0], head.subspan(1), client, retry_scid, space);

  // The latest epoch with these low bits. The issuer's clock may be in the next one already.
  const uint64_t next = epoch_of(now) + 1;
  const uint64_t epoch = next - ((next - head[0]) & kSequenceBits);
  for (const auto& ring : rings_) {
    const Key& key = ring->key(epoch);
    if (key.aead.open(key.nonce(head.subspan(1)), associated, ciphertext, body.data())) {
      const auto kind = (head[0] & kNewTokenBit) != 0 ? Token::Kind::new_token : Token::Kind::retry;
      return read_body(kind, wire::Bytes(body).first(ciphertext.size() - kTagSize));
    }
  }
  return std::nullopt;
}

}  // namespace quicedge::crypto

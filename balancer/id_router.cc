#include "balancer/id_router.h"

namespace quicedge::balancer {

inline IdRouter::Key IdRouter::key_of(const crypto::QuicLbCodec::Plaintext& text, Key mask) {
  std::array<uint64_t, 2> halves;
  std::memcpy(halves.data(), text.data(), sizeof halves);
  return {halves[0] & mask.first, halves[1] & mask.second};
}

void IdRouter::add(const crypto::QuicLbCodec& codec, const ServerId& id, uint32_t server) {
  const size_t size = codec.server_id_size();
  if (!id.fits(size)) return;
  crypto::QuicLbCodec::Plaintext text{};
  auto same = std::ranges::find(configurations_, codec, &Configuration::codec);
  if (same == configurations_.end()) {
    std::fill_n(text.begin(), size, 0xff);
    same = configurations_.insert(same, {codec, key_of(text)});
  }
  std::ranges::copy(wire::Bytes(id.octets).last(size), text.begin());
  same->servers.emplace(key_of(text), server);
}

void IdRouter::route(std::span<const wire::Bytes> ids,
                     std::span<std::optional<Found>> found) const {
  std::array<crypto::QuicLbCodec::Plaintext, kMaxBurst> texts;
  std::array<uint8_t, kMaxBurst> origins;
  for (const auto& [codec, mask, servers] : configurations_) {
    size_t count = 0;
    for (size_t i = 0; i < ids.size(); ++i) {
      if (!found[i] && codec.extract(ids[i], texts[count])) origins[count++] = i;
    }
    codec.decrypt(std::span(texts).first(count));
    for (size_t i = 0; i < count; ++i) {
      const auto place = servers.find(key_of(texts[i], mask));
      if (place != servers.end()) found[origins[i]] = Found{place->second, codec.id_size()};
    }
  }
}

}  // namespace quicedge::balancer

#include "balancer/id_router.h"

#include <bit>

namespace quicedge::balancer {
namespace {

// As numbers, which is quicker than byte by byte. Any order will do.
auto sort_key(const ServerId& id) {
  const auto halves = std::bit_cast<std::array<uint64_t, 2>>(id.octets);
  return std::pair(halves[1], halves[0]);
}

template <typename Servers>
auto place_of(Servers& servers, const ServerId& id) {
  return std::ranges::lower_bound(servers, sort_key(id), {},
                                  [](const auto& entry) { return sort_key(entry.first); });
}

}  // namespace

void IdRouter::add(const crypto::QuicLbCodec& codec, const ServerId& id, uint32_t server) {
  auto same = std::ranges::find(configurations_, codec, &Configuration::codec);
  if (same == configurations_.end()) same = configurations_.insert(same, {codec});
  const auto place = place_of(same->servers, id);
  if (place == same->servers.end() || place->first != id) same->servers.emplace(place, id, server);
}

void IdRouter::route(std::span<const wire::Bytes> ids,
                     std::span<std::optional<Found>> found) const {
  std::array<crypto::QuicLbCodec::Plaintext, kMaxBurst> texts;
  std::array<uint8_t, kMaxBurst> origins;
  for (const auto& [codec, servers] : configurations_) {
    size_t count = 0;
    for (size_t i = 0; i < ids.size(); ++i) {
      if (!found[i] && codec.extract(ids[i], texts[count])) origins[count++] = i;
    }
    codec.decrypt(std::span(texts).first(count));
    for (size_t i = 0; i < count; ++i) {
      const auto id = ServerId::from(wire::Bytes(texts[i]).first(codec.server_id_size()));
      const auto place = place_of(servers, id);
      if (place == servers.end() || place->first != id) continue;
      found[origins[i]] = Found{place->second, codec.id_size()};
    }
  }
}

}  // namespace quicedge::balancer

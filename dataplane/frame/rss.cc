#include "dataplane/frame/rss.h"

#include <bit>

#include "wire/reader.h"

namespace quicedge::dataplane {

std::shared_ptr<const Rss> Rss::of(Settings settings, unsigned queues) {
  const std::vector<uint32_t>& table = settings.table;
  if (settings.key.size() < kLongestInput + 4 || !std::has_single_bit(table.size()) ||
      std::ranges::max(table) >= queues ||
      !(settings.hashes_v4_ports || settings.hashes_v6_ports)) {
    return nullptr;
  }
  for (unsigned queue = 0; queue < queues; ++queue) {
    if (std::ranges::count(table, queue) == 0) return nullptr;
  }
  auto rss = std::make_shared<const Rss>(std::move(settings));
  const bool spreads = rss->ports_reach_every_entry(wire::IpAddress::from(wire::Buffer(4))) &&
                       rss->ports_reach_every_entry({});
  return spreads ? rss : nullptr;
}

// Each bit of the input that is set contributes the 32 bits of the key that start at its place.
Rss::Rss(Settings settings) : settings_(std::move(settings)) {
  for (size_t place = 0; place < kLongestInput; ++place) {
    const uint64_t window = wire::Reader(wire::Bytes(settings_.key).subspan(place)).integer(5);
    for (unsigned value = 1; value < 256; ++value) {
      terms_[place][value] = terms_[place][value & (value - 1)] ^
                             static_cast<uint32_t>(window >> (std::countr_zero(value) + 1));
    }
  }
}

uint32_t Rss::hash_of(const wire::Path& path) const {
  uint32_t hash = 0;
  size_t place = 0;
  for (const wire::Endpoint* end : {&path.remote, &path.local}) {
    for (const uint8_t byte : end->address.bytes()) hash ^= terms_[place++][byte];
  }
  for (const uint16_t port : {path.remote.port, path.local.port}) {
    hash ^= terms_[place][port >> 8] ^ terms_[place + 1][port & 0xff];
    place += 2;
  }
  return hash;
}

std::optional<unsigned> Rss::queue_of(const wire::Path& path) const {
  if (!(path.local.address.is_v4() ? settings_.hashes_v4_ports : settings_.hashes_v6_ports)) {
    return std::nullopt;
  }
  return settings_.table[hash_of(path) & (settings_.table.size() - 1)];
}

// Other addresses only XOR a constant into the hash, so one pair stands for all.
bool Rss::ports_reach_every_entry(const wire::IpAddress& address) const {
  std::vector<bool> reached(settings_.table.size());
  for (unsigned port = 0; port <= UINT16_MAX; ++port) {
    reached[hash_of({{address, static_cast<uint16_t>(port)}, {address}}) & (reached.size() - 1)] =
        true;
  }
  return std::ranges::count(reached, false) == 0;
}

}  // namespace quicedge::dataplane

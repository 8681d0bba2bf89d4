// The addresses that load comes from and goes to, and the frames that carry it.
#pragma once

#include "wire/datagram.h"

namespace quicedge::bench {

inline constexpr size_t kFrameHeaders = 42;  // Ethernet, IPv4 and UDP
inline constexpr size_t kLongestFrame = 1514;

// A prefix inside 198.18.0.0/15, which is set aside for benchmarks (RFC 2544 §C.2.2), so that no
// reply can reach a third party.
class Sources {
 public:
  static std::optional<Sources> parse(std::string_view prefix);

  uint32_t first() const { return first_; }
  uint32_t size() const { return size_; }
  // Unique for each index below size() times 40,000.
  wire::Endpoint endpoint(uint64_t index) const;

 private:
  Sources(uint32_t first, uint32_t size) : first_(first), size_(size) {}

  uint32_t first_;
  uint32_t size_;
};

struct Route {
  wire::MacAddress own_mac;
  wire::MacAddress target_mac;
  Sources sources;
  wire::Endpoint target;

  // `frame` holds kFrameHeaders bytes of space for the headers, followed by the payload.
  void write_headers(wire::MutableBytes frame, const wire::Endpoint& from,
                     const wire::Endpoint& to) const;
};

// The UDP datagram in an IPv4 frame, with its path as the receiver sees it.
std::optional<wire::Datagram> read_datagram(wire::Bytes frame);

}  // namespace quicedge::bench

// The addresses that load comes from and goes to, and the frames that carry it.
#pragma once

#include "wire/datagram.h"

namespace quicedge::bench {

inline constexpr size_t kLongestFrame = 1514;

// A prefix inside 198.18.0.0/15 or 2001:2::/48, which are set aside for benchmarks (RFC 2544
// §C.2.2, RFC 5180 §8), so that no reply can reach a third party.
class Sources {
 public:
  static std::optional<Sources> parse(std::string_view prefix);

  const wire::Prefix& prefix() const { return prefix_; }
  // Unique for each index below 40,000 for each address, of which it uses up to 131,072.
  wire::Endpoint endpoint(uint64_t index) const;

  // The same addresses with a part of the ports, and which part a port is in.
  Sources share(unsigned number, unsigned shares) const;
  static unsigned share_of(uint16_t port, unsigned shares);

 private:
  explicit Sources(const wire::Prefix& prefix);

  wire::Prefix prefix_;
  unsigned width_;  // of the number that follows the prefix
  unsigned shift_;  // the bits after that
  unsigned share_ = 0;
  unsigned shares_ = 1;
};

struct Route {
  wire::MacAddress own_mac;
  wire::MacAddress target_mac;
  Sources sources;
  wire::Endpoint target;

  // Ethernet, IP and UDP.
  size_t header_size() const { return target.address.is_v4() ? 42 : 62; }
  // `frame` holds that much space, followed by the payload.
  void write_headers(wire::MutableBytes frame, const wire::Endpoint& from,
                     const wire::Endpoint& to) const;
};

// The UDP datagram in a frame, with its path as the receiver sees it.
std::optional<wire::Datagram> read_datagram(wire::Bytes frame);

}  // namespace quicedge::bench

// Classifies a burst of frames by their Ethernet, IP and UDP headers and the QUIC invariants.
#pragma once

#include "dataplane/service.h"
#include "wire/drop.h"

namespace quicedge::dataplane {

inline constexpr size_t kBurst = 64;

enum class FrameClass : uint8_t {
  // Datagrams for a listener, in the order of QuicClass.
  short_header,
  long_header,
  unknown_version,
  // A valid datagram for one of our addresses, but for no listener.
  other_port,
  // ARP, or ICMP in a valid IP packet, for any address. LinkResponder handles these.
  link,
  // To be dropped, for the reason of the same name.
  malformed_frame,
  malformed_packet,
  bad_checksum,
  other_address,
  other_protocol,
  fragment,
  impossible_source,
};

struct ParsedFrame {
  FrameClass kind{};
  // The UDP payload, for the classes up to other_port. Zero for the rest.
  uint8_t payload_offset = 0;
  uint16_t payload_size = 0;

  bool is_quic() const { return kind <= FrameClass::unknown_version; }
  bool operator==(const ParsedFrame&) const = default;
};

// A struct of arrays, for SIMD loads and stores.
struct FrameBurst {
  size_t count = 0;
  std::array<const uint8_t*, kBurst> data{};
  alignas(64) std::array<uint32_t, kBurst> size{};
  alignas(64) std::array<ParsedFrame, kBurst> parsed{};

  void add(wire::Bytes frame) {
    data[count] = frame.data();
    size[count++] = static_cast<uint32_t>(frame.size());
  }
};

// Our MAC address and listeners in network byte order, to compare with load_raw() of a frame.
struct LocalAddresses {
  LocalAddresses(const wire::MacAddress& own_mac, std::span<const wire::Endpoint> listeners);

  bool is_listener(const wire::Endpoint& endpoint) const;

  template <size_t Words>
  struct Listener {
    std::array<uint32_t, Words> address;
    uint16_t port;
  };

  uint64_t mac = 0;
  std::vector<Listener<1>> v4;
  std::vector<Listener<4>> v6;
};

// The reference parser, whose results every SIMD parser must match. No parser reads past the end of
// a frame. None checks the UDP checksum: virtual devices leave it unfinished, and QUIC
// authenticates its own bytes.
ParsedFrame parse_frame(const LocalAddresses& local, wire::Bytes frame);

// Fills `parsed`.
using BurstParser = void (*)(const LocalAddresses&, FrameBurst&);
void parse_burst_scalar(const LocalAddresses& local, FrameBurst& burst);
// The parser for the widest SIMD instructions that this CPU supports.
BurstParser best_burst_parser();

// Nothing if the payload is too short for its header.
std::optional<QuicClass> classify_payload(wire::Bytes payload);
// For a frame that is_quic().
void read_arrival(uint8_t* frame, ParsedFrame parsed, Arrival& arrival);
// For a frame that neither is_quic() nor is of the class `link`.
wire::Drop drop_reason(FrameClass kind);

}  // namespace quicedge::dataplane

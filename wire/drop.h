// The one table of reasons to drop a packet. The counters, the labels of
// quicedge_dropped_packets_total and the table in the manual all come from it.
#pragma once

#include "base/metrics.h"

// clang-format off
#define QUICEDGE_DROP_REASONS(ROW)                                                                 \
  ROW(malformed_frame, "A truncated header, or a length field that does not match the frame")      \
  ROW(other_protocol, "Not ARP, neighbour discovery, ICMP echo, UDP, or TCP for a listener")       \
  ROW(other_address, "Sent to a MAC or IP address that is not quicedge's")                         \
  ROW(other_port, "Sent to a UDP port that has no listener")                                       \
  ROW(fragment, "An IP fragment")                                                                  \
  ROW(bad_checksum, "A wrong IPv4 header or ICMP checksum")                                        \
  ROW(impossible_source, "An invalid source address, such as multicast or loopback")               \
  ROW(ring_full, "The ring to the worker that owns the connection was full")                       \
  ROW(transmit_queue_full, "The device's transmit queue was full")                                 \
  ROW(no_buffer, "No packet buffer was free")                                                      \
  ROW(no_memory, "A memory allocation failed")                                                     \
  ROW(reflection_port, "From a blocked source port, one used in reflection attacks")               \
  ROW(denied, "From an address that its listener's allow or deny list shuts out")                  \
  ROW(malformed_packet, "A malformed QUIC header")                                                 \
  ROW(small_datagram, "Would start a connection, but is smaller than 1,200 bytes")                 \
  ROW(server_packet, "A Version Negotiation or Retry packet, which only servers send")             \
  ROW(unknown_connection, "For a connection that does not exist")                                  \
  ROW(other_instance, "Its connection ID belongs to another instance")                             \
  ROW(reset_limit, "Needed a stateless reset, but their rate limit was reached")                   \
  ROW(undecryptable_initial, "An Initial packet that failed to decrypt")                           \
  ROW(overload, "From a new client without a token, when too many such packets were waiting")      \
  ROW(flight_limit, "Part of a first flight that was evicted or exceeded a limit")                 \
  ROW(flight_expired, "Part of a first flight that timed out while incomplete")                    \
  ROW(flight_abandoned, "The client closed before its first flight was complete")                  \
  ROW(flow_limit, "Needed a new passthrough flow, but there was no capacity left")                 \
  ROW(no_neighbour, "Its server or gateway has not answered ARP or neighbour discovery")           \
  ROW(too_big, "Would exceed the MTU once its outgoing headers were added")                        \
  ROW(untrusted_tunnel, "A GUE or IPIP packet from an address that is no peer, nor in tunnel_from") \
  ROW(proxy_header, "From an address in udp_proxy_protocol_from, but without a valid PROXY header") \
  ROW(icmp_limit, "An ICMP error for a passthrough server, but their rate limit was reached")      \
  ROW(local_server, "For a passthrough server on this host, whose socket did not take it")         \
  ROW(closed_connection, "For a connection that is closing")                                       \
  ROW(old_process_busy, "For the process from before an upgrade, whose queue was full")
// clang-format on

namespace quicedge::wire {

enum class Drop : uint8_t {
#define QUICEDGE_ROW(name, meaning) name,
  QUICEDGE_DROP_REASONS(QUICEDGE_ROW)
#undef QUICEDGE_ROW
};

struct DropReason {
  std::string_view name;
  std::string_view meaning;
};

inline constexpr std::array kDropReasons = {
#define QUICEDGE_ROW(name, meaning) DropReason{#name, meaning},
    QUICEDGE_DROP_REASONS(QUICEDGE_ROW)
#undef QUICEDGE_ROW
};

constexpr const DropReason& describe(Drop drop) {
  return kDropReasons[static_cast<size_t>(drop)];
}

class DropCounters {
 public:
  void count(Drop drop, uint64_t packets = 1) { counters_[static_cast<size_t>(drop)].add(packets); }
  uint64_t operator[](Drop drop) const { return counters_[static_cast<size_t>(drop)].value(); }

  void report(base::MetricSink& sink) const {
    for (size_t i = 0; i < counters_.size(); ++i) {
      sink.counter("dropped_packets_total", "Packets dropped, by reason.",
                   {{"reason", kDropReasons[i].name}}, counters_[i].value());
    }
  }

 private:
  std::array<base::Counter, kDropReasons.size()> counters_;
};

}  // namespace quicedge::wire

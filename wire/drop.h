// The one table of reasons to drop a packet. The counters, the labels of
// quicedge_dropped_packets_total and the table in the manual all come from it.
#pragma once

#include "base/metrics.h"

// clang-format off
#define QUICEDGE_DROP_REASONS(ROW)                                                                 \
  ROW(malformed_frame, "A header or a length field does not fit the frame")                        \
  ROW(other_protocol, "Not ARP, neighbour discovery, echo or UDP")                                 \
  ROW(other_address, "For a MAC or IP address that is not ours")                                   \
  ROW(other_port, "For a UDP port without a listener")                                             \
  ROW(fragment, "An IP fragment")                                                                  \
  ROW(bad_checksum, "A wrong IPv4 header or ICMP checksum")                                        \
  ROW(impossible_source, "From an address that no client can have")                                \
  ROW(ring_full, "The ring to the worker that owns the connection was full")                       \
  ROW(transmit_queue_full, "The device took no more frames")                                       \
  ROW(no_buffer, "No packet buffer was free")                                                      \
  ROW(no_memory, "The process could not allocate what it needed for it")                           \
  ROW(reflection_port, "From the port of a service that reflection attacks abuse")                 \
  ROW(malformed_packet, "Not a well-formed QUIC header")                                           \
  ROW(small_datagram, "Would start a connection, but has under 1,200 bytes")                       \
  ROW(server_packet, "Version Negotiation or Retry, which only servers send")                      \
  ROW(unknown_connection, "For a connection that does not exist")                                  \
  ROW(other_instance, "Its connection ID names another instance")                                  \
  ROW(reset_limit, "Earned a stateless reset, but their rate is at its limit")                     \
  ROW(undecryptable_initial, "An Initial that its own keys do not open")                           \
  ROW(flight_limit, "Part of a first flight that was evicted, or is over its bounds")              \
  ROW(flight_expired, "Part of a first flight that never became whole")                            \
  ROW(flight_abandoned, "The client closed before its first flight was whole")                     \
  ROW(flow_limit, "Needed a new passthrough flow, and there was no room")                          \
  ROW(no_neighbour, "Its server or gateway has not answered ARP or neighbour discovery")           \
  ROW(too_big, "Too long for the link, with the headers that it would be forwarded in")            \
  ROW(closed_connection, "For a connection that is closing")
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

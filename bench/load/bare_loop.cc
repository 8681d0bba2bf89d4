// The baseline for the kernel-bypass tier: a worker's port and buffers, and a loop that only sends
// each datagram back, truncated to a reply's size. It reads no payload and computes no checksum.
#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include <csignal>

#include "bench/load/frame_port.h"
#include "dataplane/device/port.h"
#include "dataplane/frame/parser.h"

namespace quicedge::bench {
namespace {

using namespace dataplane;

volatile std::sig_atomic_t stopping = 0;

void turn_round(rte_mbuf* buffer, size_t longest) {
  auto* frame = rte_pktmbuf_mtod(buffer, uint8_t*);
  uint8_t* ip = frame + kEthernetHeader;
  uint8_t* udp = ip + kIpv4Header;
  const size_t size =
      std::min<size_t>(buffer->data_len, kEthernetHeader + kIpv4Header + kUdpHeader + longest);
  std::swap_ranges(frame, frame + 6, frame + 6);
  std::swap_ranges(ip + 12, ip + 16, ip + 16);
  std::swap_ranges(udp, udp + 2, udp + 2);
  store16(ip + 2, size - kEthernetHeader);
  store16(udp + 4, size - kEthernetHeader - kIpv4Header);
  buffer->pkt_len = buffer->data_len = size;
}

void serve(const std::string& socket, size_t reply_size) {
  const Port port({.driver = Driver::memif,
                   .device = socket,
                   .listeners = {*wire::Endpoint::parse("198.18.0.10:443")}});
  const uint16_t id = port.device().port();
  // The driver unmaps the rings when the generator disconnects, and must not do so during a burst.
  std::atomic<uint64_t> turns = 0;
  port.device().set_barrier([&turns] {
    for (const uint64_t seen = turns; turns == seen && stopping == 0;) sched_yield();
  });

  std::array<rte_mbuf*, kBurst> frames;
  for (uint64_t turn = 1; stopping == 0; turns.store(turn++, std::memory_order_release)) {
    const uint16_t received = rte_eth_rx_burst(id, 0, frames.data(), frames.size());
    if (received == 0) continue;
    for (rte_mbuf* frame : std::span(frames).first(received)) turn_round(frame, reply_size);
    const uint16_t sent = rte_eth_tx_burst(id, 0, frames.data(), received);
    rte_pktmbuf_free_bulk(frames.data() + sent, received - sent);
  }
  port.device().set_barrier({});
}

}  // namespace
}  // namespace quicedge::bench

int main(int count, char** arguments) try {
  if (count != 3) {
    std::fputs("Usage: bare_loop MEMIF_SOCKET REPLY_BYTES\n", stderr);
    return 2;
  }
  std::signal(SIGINT, [](int) { quicedge::bench::stopping = 1; });
  quicedge::bench::serve(arguments[1], std::stoul(arguments[2]));
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "bare_loop: %s\n", error.what());
  return 1;
}

#include "tests/unit/dataplane/fake_nic.h"

#include <gtest/gtest.h>
#include <rte_eth_ring.h>
#include <rte_flow.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include "dataplane/frame/layout.h"
#include "tests/support/rss.h"
#include "tests/unit/dataplane/frames.h"

// Declares the function that DPDK has, and begins the one that quicedge calls in its place.
#define INSTEAD_OF(name, ...)              \
  extern "C" decltype(name) __real_##name; \
  extern "C" decltype(std::function(&(name)))::result_type __wrap_##name(__VA_ARGS__)

namespace quicedge::dataplane::test {
namespace {

using quicedge::testing::usual_rss;
using Interrupts = NicModel::Interrupts;

FakeNic* nic = nullptr;

bool is_ipv4(wire::Bytes frame) {
  return load16(&frame[12]) == kEtherTypeIpv4;
}

Frame headers_of(wire::Bytes frame) {
  const size_t size = is_ipv4(frame) ? 4 : 16;
  const wire::Bytes rest = frame.subspan(is_ipv4(frame) ? 26 : 22);
  Frame read{{wire::IpAddress::from(rest.first(size)), load16(&rest[2 * size])},
             {wire::IpAddress::from(rest.subspan(size, size)), load16(&rest[2 * size + 2])}};
  std::ranges::copy(frame.first(6), read.to_mac.begin());
  std::ranges::copy(frame.subspan(6, 6), read.from_mac.begin());
  read.ecn = (is_ipv4(frame) ? frame[15] : frame[15] >> 4) & 3;
  return read;
}

}  // namespace

INSTEAD_OF(rte_eth_dev_info_get, uint16_t port, rte_eth_dev_info* info) {
  const int result = __real_rte_eth_dev_info_get(port, info);
  info->driver_name = nic->model.driver;
  info->max_rx_queues = info->max_tx_queues = nic->model.max_queues;
  info->max_mtu = nic->model.max_mtu;
  info->flow_type_rss_offloads = nic->model.hashes;
  info->rx_offload_capa = nic->model.receive_offloads;
  info->tx_offload_capa = nic->model.transmit_offloads;
  info->hash_key_size = 40;
  info->reta_size = 128;
  return result;
}

INSTEAD_OF(rte_eth_dev_configure, uint16_t port, uint16_t in, uint16_t out,
           const rte_eth_conf* conf) {
  // As rte_ethdev.c checks.
  if ((conf->txmode.offloads & ~nic->model.transmit_offloads) != 0 ||
      (conf->rx_adv_conf.rss_conf.rss_hf & ~nic->model.hashes) != 0 ||
      conf->rxmode.mtu > nic->model.max_mtu) {
    return -EINVAL;
  }
  nic->conf = *conf;
  nic->queues = std::vector<FakeNic::ReceiveQueue>(in);
  const rte_eth_conf plain{};
  return __real_rte_eth_dev_configure(port, in, out, &plain);
}

INSTEAD_OF(rte_eth_rx_queue_setup, uint16_t port, uint16_t queue, uint16_t size, unsigned node,
           const rte_eth_rxconf* conf, rte_mempool* buffers) {
  nic->queues.at(queue).buffers = buffers;
  return __real_rte_eth_rx_queue_setup(port, queue, size, node, conf, buffers);
}

INSTEAD_OF(rte_eth_dev_start, uint16_t /*port*/) {
  return nic->start();
}

INSTEAD_OF(rte_eth_dev_reset, uint16_t port) {
  if (!nic->model.has_reset) return -ENOTSUP;
  ++nic->resets;
  nic->hung = false;
  return rte_eth_dev_stop(port);
}

INSTEAD_OF(rte_dev_probe, const char* /*address*/) {
  ++nic->probes;
  nic->plug_in();
  return 0;
}

INSTEAD_OF(rte_eth_dev_callback_register, uint16_t /*port*/, rte_eth_event_type event,
           rte_eth_dev_cb_fn callback, void* /*argument*/) {
  if (event == RTE_ETH_EVENT_INTR_RESET) nic->on_reset_event = callback;
  return 0;
}

INSTEAD_OF(rte_eth_dev_rss_hash_conf_get, uint16_t /*port*/, rte_eth_rss_conf* hash) {
  if (!nic->model.tells_its_hash) return -ENOTSUP;
  std::ranges::copy(usual_rss(1).key, hash->rss_key);
  hash->rss_hf = nic->conf.rx_adv_conf.rss_conf.rss_hf;
  return 0;
}

INSTEAD_OF(rte_eth_dev_rss_reta_query, uint16_t /*port*/, rte_eth_rss_reta_entry64* groups,
           uint16_t size) {
  const std::vector<uint32_t> table = usual_rss(nic->queues.size()).table;
  for (size_t i = 0; i < size; ++i) groups[i / 64].reta[i % 64] = table.at(i);
  return 0;
}

INSTEAD_OF(rte_eth_dev_rx_intr_enable, uint16_t /*port*/, uint16_t queue) {
  const std::lock_guard lock(nic->mutex);
  nic->queues.at(queue).armed = true;
  return 0;
}

INSTEAD_OF(rte_eth_dev_rx_intr_disable, uint16_t /*port*/, uint16_t queue) {
  const std::lock_guard lock(nic->mutex);
  nic->queues.at(queue).armed = false;
  return nic->model.interrupts == Interrupts::work ? 0 : -ENOTSUP;
}

// As rte_intr_rx_ctl() does for VFIO.
INSTEAD_OF(rte_eth_dev_rx_intr_ctl_q, uint16_t /*port*/, uint16_t index, int epoll, int operation,
           void* /*data*/) {
  FakeNic::ReceiveQueue& queue = nic->queues.at(index);
  if (operation == RTE_INTR_EVENT_DEL)
    return rte_epoll_ctl(epoll, EPOLL_CTL_DEL, queue.interrupt.get(), &queue.event);
  queue.interrupt = base::Descriptor(eventfd(0, EFD_NONBLOCK));
  queue.event.epdata.event = EPOLLIN | EPOLLET;
  queue.event.epdata.cb_fun = [](int descriptor, void* /*argument*/) {
    eventfd_t count = 0;
    eventfd_read(descriptor, &count);
  };
  return rte_epoll_ctl(epoll, EPOLL_CTL_ADD, queue.interrupt.get(), &queue.event);
}

INSTEAD_OF(rte_flow_isolate, uint16_t /*port*/, int /*set*/, rte_flow_error* /*error*/) {
  if (!nic->model.has_flow_rules) return -ENOTSUP;
  EXPECT_TRUE(nic->queues.empty()) << "mlx5 is isolated only before it starts";
  nic->rules.emplace();
  return 0;
}

INSTEAD_OF(rte_flow_create, uint16_t /*port*/, const rte_flow_attr* /*attributes*/,
           const rte_flow_item* pattern, const rte_flow_action* actions,
           rte_flow_error* /*error*/) {
  const bool v4 = pattern[1].type == RTE_FLOW_ITEM_TYPE_IPV4;
  const auto destination = [&](const void* header) {
    return wire::Bytes(static_cast<const uint8_t*>(header) + (v4 ? 16 : 24), v4 ? 4 : 16);
  };
  EXPECT_TRUE(wire::equal(destination(pattern[1].mask), wire::Buffer(v4 ? 4 : 16, 0xff)));
  EXPECT_EQ(static_cast<const rte_flow_action_rss*>(actions->conf)->queue_num, nic->queues.size());
  nic->rules.value().push_back({wire::IpAddress::from(destination(pattern[1].spec)),
                                load16(static_cast<const uint8_t*>(pattern[2].spec) + 2)});
  return reinterpret_cast<rte_flow*>(nic);
}

FakeNic::FakeNic(const NicModel& given)
    : model(given), ring_(rte_ring_create("unused", 2, SOCKET_ID_ANY, 0)) {
  nic = this;
  rte_timer_init(&timer_);
  plug_in();
}

FakeNic::~FakeNic() {
  rte_timer_stop_sync(&timer_);
  rte_eth_dev_info info{};
  if (rte_eth_dev_is_valid_port(port) != 0 && __real_rte_eth_dev_info_get(port, &info) == 0) {
    rte_dev_remove(info.device);
  }
  rte_ring_free(ring_);
  nic = nullptr;
}

void FakeNic::plug_in() {
  const std::vector<rte_ring*> rings(model.max_queues, ring_);
  port = rte_eth_from_rings("nic", rings.data(), rings.size(), rings.data(), rings.size(), 0);
  hung = false;
}

int FakeNic::start() {
  if (is_broken || (conf.intr_conf.rxq != 0 && model.interrupts == Interrupts::fail_the_start)) {
    return -EIO;
  }
  const int result = __real_rte_eth_dev_start(port);
  auto& calls = rte_eth_fp_ops[port];
  for (size_t i = 0; i < queues.size(); ++i) calls.rxq.data[i] = &queues[i];
  calls.rx_pkt_burst = [](void* queue, rte_mbuf** room, uint16_t count) {
    return nic->receive_burst(*static_cast<ReceiveQueue*>(queue), {room, count});
  };
  calls.tx_pkt_burst = [](void* /*queue*/, rte_mbuf** frames, uint16_t count) {
    return nic->transmit_burst({frames, count});
  };
  if (model.watchdog == NicModel::Watchdog::timer) {  // ena_start() and ena_timer_wd_callback()
    const auto check = [](rte_timer* /*timer*/, void* /*argument*/) {
      if (nic->hung) nic->raise_reset_event();
    };
    rte_timer_reset(&timer_, rte_get_timer_hz() / 10, PERIODICAL, rte_lcore_id(), check, nullptr);
  }
  return result;
}

bool FakeNic::receive(const wire::Buffer& frame) {
  const std::lock_guard lock(mutex);
  const Frame headers = headers_of(frame);
  if (rules && std::ranges::count(*rules, headers.to) == 0) return false;
  ReceiveQueue& queue =
      queues[quicedge::testing::usual_queue(headers.from, headers.to, queues.size())];
  if (hung) return true;
  queue.frames.push_back(frame);
  if (queue.armed) {
    ++interrupts_raised;
    eventfd_write(queue.interrupt.get(), 1);
  }
  return true;
}

uint16_t FakeNic::receive_burst(ReceiveQueue& queue, std::span<rte_mbuf*> room) {
  const std::lock_guard lock(mutex);
  const size_t count = std::min({room.size(), queue.frames.size(), size_t{model.max_burst}});
  for (rte_mbuf*& buffer : room.first(count)) {
    buffer = rte_pktmbuf_alloc(queue.buffers);
    std::ranges::copy(queue.frames.front(),
                      rte_pktmbuf_append(buffer, queue.frames.front().size()));
    queue.frames.pop_front();
  }
  return count;
}

uint16_t FakeNic::transmit_burst(std::span<rte_mbuf*> frames) {
  const std::lock_guard lock(mutex);
  if (hung) return 0;
  for (const rte_mbuf* frame : frames) transmit(*frame);
  rte_pktmbuf_free_bulk(frames.data(), frames.size());
  return frames.size();
}

// The contract is that of RTE_MBUF_F_TX_UDP_SEG, in rte_mbuf_core.h.
void FakeNic::transmit(const rte_mbuf& frame) {
  wire::Buffer bytes;
  for (const rte_mbuf* part = &frame; part != nullptr; part = part->next) {
    append(bytes, {rte_pktmbuf_mtod(part, uint8_t*), part->data_len});
  }
  EXPECT_EQ(bytes.size(), frame.pkt_len);
  if (bytes[is_ipv4(bytes) ? 23 : 20] != kProtocolUdp) return;
  if ((frame.ol_flags & RTE_MBUF_F_TX_UDP_SEG) == 0) {
    EXPECT_EQ(frame.nb_segs, 1);
    return sent_.push_back(bytes);
  }
  EXPECT_NE(conf.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_TSO, 0);
  EXPECT_EQ(conf.txmode.offloads & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE, 0);
  EXPECT_EQ((frame.ol_flags & RTE_MBUF_F_TX_IP_CKSUM) != 0, is_ipv4(bytes));
  ++batches;
  Frame segment = headers_of(bytes);
  const size_t headers = size_t{frame.l2_len} + frame.l3_len + frame.l4_len;
  for (wire::Bytes left = wire::Bytes(bytes).subspan(headers); !left.empty();) {
    segment.payload = wire::to_buffer(left.first(std::min<size_t>(left.size(), frame.tso_segsz)));
    left = left.subspan(segment.payload.size());
    sent_.push_back(segment.bytes());
  }
}

std::vector<wire::Buffer> FakeNic::take_sent() {
  const std::lock_guard lock(mutex);
  return std::exchange(sent_, {});
}

void FakeNic::hang() {
  const std::lock_guard lock(mutex);
  hung = true;
}

void FakeNic::raise_reset_event() {
  on_reset_event(port, RTE_ETH_EVENT_INTR_RESET, nullptr, nullptr);
}

}  // namespace quicedge::dataplane::test

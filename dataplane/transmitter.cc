#include "dataplane/transmitter.h"

#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include <utility>

#include "dataplane/device/frame_socket.h"
#include "dataplane/frame/rewrite.h"

namespace quicedge::dataplane {
namespace {

// Payloads start where the headroom ends, whatever headers they will get.
static_assert(kEthernetHeader + kVlanTag + kIpv6Header + kUdpHeader <= RTE_PKTMBUF_HEADROOM);
static_assert(kRewriteHeadroom <= RTE_PKTMBUF_HEADROOM);

uint8_t* data_of(rte_mbuf* buffer) {
  return rte_pktmbuf_mtod(buffer, uint8_t*);
}

}  // namespace

Transmitter::~Transmitter() {
  rte_pktmbuf_free(reserved_);
  rte_pktmbuf_free(batch_.first);
  drop_backlog();
}

wire::MutableBytes Transmitter::reserve() {
  if (!reserved_) {
    if (!has_room() && !refused_) offer();
    if (has_room()) {
      reserved_ = rte_pktmbuf_alloc(queue_.buffers);
      if (!reserved_) drops_.count(wire::Drop::no_buffer);
    }
    if (!reserved_) {
      refused_ = true;
      return {};
    }
  }
  return {data_of(reserved_), queue_.mtu - kIpv4Header - kUdpHeader};
}

void Transmitter::send(const wire::Path& path, wire::Ecn ecn, size_t size) {
  rte_mbuf* buffer = std::exchange(reserved_, nullptr);
  const wire::MutableBytes payload(data_of(buffer), size);
  if (queue_.max_segments == 1 || path.is_proxied())
    return send_datagram(buffer, payload, path, ecn);
  tracer_.datagram(wire::Tracer::Direction::sent, path, payload);
  buffer->pkt_len = buffer->data_len = size;
  add_to_batch(buffer, path, ecn);
}

void Transmitter::add_to_batch(rte_mbuf* buffer, const wire::Path& path, wire::Ecn ecn) {
  rte_mbuf* first = batch_.first;
  if (first != nullptr && first->nb_segs < queue_.max_segments &&
      batch_.last->data_len == first->data_len && buffer->data_len <= first->data_len &&
      path == batch_.path && ecn == batch_.ecn) {
    std::exchange(batch_.last, buffer)->next = buffer;
    ++first->nb_segs;
    first->pkt_len += buffer->data_len;
    return;
  }
  if (first != nullptr) send_batch();
  batch_ = {buffer, buffer, path, ecn};
}

void Transmitter::send_batch() {
  rte_mbuf* first = std::exchange(batch_.first, nullptr);
  const wire::Path& path = batch_.path;
  if (first->nb_segs == 1) {
    return add_headers_and_send(first, {data_of(first), first->data_len}, path, batch_.ecn);
  }
  const size_t payload_size = first->pkt_len;
  first->tso_segsz = first->data_len;
  rte_pktmbuf_prepend(first, header_size(path));
  write_batch_headers(data_of(first), queue_.mac, path, batch_.ecn, payload_size);
  const uint64_t ip_checksum = path.remote.address.is_v4() ? RTE_MBUF_F_TX_IP_CKSUM : 0;
  if (!request_offloads(first, path, RTE_MBUF_F_TX_UDP_SEG | ip_checksum)) [[unlikely]] {
    drops_.count(wire::Drop::too_big, first->nb_segs);
    return rte_pktmbuf_free(first);
  }
  segmented_.add(first->nb_segs);
  send_frame(first);
}

bool Transmitter::request_offloads(rte_mbuf* buffer, const wire::Path& path, uint64_t flags) const {
  buffer->ol_flags = flags | RTE_MBUF_F_TX_UDP_CKSUM |
                     (path.remote.address.is_v4() ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6);
  buffer->l2_len = link_header_size(path.hop.vlan.has_value());
  buffer->l3_len = ip_header_size(path.remote.address);
  buffer->l4_len = kUdpHeader;
  return rte_eth_tx_prepare(queue_.port, queue_.index, &buffer, 1) == 1;
}

size_t Transmitter::max_payload(const wire::IpAddress& peer) const {
  return queue_.mtu - ip_header_size(peer) - kUdpHeader;
}

void Transmitter::send_datagram(rte_mbuf* buffer, wire::MutableBytes payload,
                                const wire::Path& path, wire::Ecn ecn) {
  if (path.is_proxied()) [[unlikely]]
    return send_datagram(buffer, payload, path.on_wire(), ecn);
  tracer_.datagram(wire::Tracer::Direction::sent, path, payload);
  add_headers_and_send(buffer, payload, path, ecn);
}

inline void Transmitter::add_headers_and_send(rte_mbuf* buffer, wire::MutableBytes payload,
                                              const wire::Path& path, wire::Ecn ecn) {
  const size_t headers = header_size(path);
  const wire::MutableBytes frame(payload.data() - headers, headers + payload.size());
  write_datagram_headers(frame, queue_.mac, path, ecn, queue_.checksum);
  buffer->data_off = frame.data() - static_cast<uint8_t*>(buffer->buf_addr);
  buffer->pkt_len = buffer->data_len = frame.size();
  buffer->ol_flags = 0;
  if (queue_.checksum == UdpChecksum::device && !request_offloads(buffer, path, 0)) [[unlikely]] {
    write_datagram_headers(frame, queue_.mac, path, ecn, UdpChecksum::software);
    buffer->ol_flags = 0;
  }
  send_frame(buffer);
}

void Transmitter::send_frame(rte_mbuf* frame) {
  if (count_ == backlog_.size()) [[unlikely]] {
    drops_.count(wire::Drop::transmit_queue_full);
    rte_pktmbuf_free(frame);
    return;
  }
  backlog_[count_++] = frame;
  if (count_ % kOfferAt == 0) offer();
}

void Transmitter::forward(rte_mbuf* buffer, const Arrival& arrival) {
  const wire::MutableBytes frame = rewrite_frame(data_of(buffer), queue_.mac, arrival);
  if (frame.size() > link_header_size(arrival.path.hop.vlan.has_value()) + queue_.mtu)
      [[unlikely]] {
    drops_.count(wire::Drop::too_big);
    return rte_pktmbuf_free(buffer);
  }
  if (arrival.disposition.action == Disposition::Action::translate)
    tracer_.datagram(wire::Tracer::Direction::sent, arrival.path, arrival.payload);
  buffer->data_off = frame.data() - static_cast<uint8_t*>(buffer->buf_addr);
  buffer->pkt_len = buffer->data_len = frame.size();
  buffer->ol_flags = 0;
  send_frame(buffer);
}

void Transmitter::send_copy(wire::Bytes frame) {
  rte_mbuf* buffer = rte_pktmbuf_alloc(queue_.buffers);
  if (!buffer) return drops_.count(wire::Drop::no_buffer);
  std::ranges::copy(frame, data_of(buffer));
  buffer->pkt_len = buffer->data_len = frame.size();
  send_frame(buffer);
}

void Transmitter::offer() {
  size_t taken = 0;
  if (queue_.socket < 0) [[likely]] {
    taken = rte_eth_tx_burst(queue_.port, queue_.index, backlog_.data(), count_);
  } else {
    const std::span<rte_mbuf*> frames(backlog_.data(), count_);
    for (size_t sent = 1; sent > 0 && taken < count_; taken += sent) {
      sent = send_frames(queue_.socket, frames.subspan(taken));
    }
  }
  if (taken == 0) return;
  std::copy(backlog_.begin() + taken, backlog_.begin() + count_, backlog_.begin());
  count_ -= taken;
  first_refusal_.store(base::kNever, std::memory_order_relaxed);
  stalled_since_ = base::kNever;
}

bool Transmitter::flush(base::Instant now) {
  if (batch_.first != nullptr) send_batch();
  if (!empty()) offer();
  if (!empty()) {
    first_refusal_ = std::min(first_refusal_.load(), now);
    last_refusal_ = now;
    stalled_since_ = std::min(stalled_since_, now);
    if (now - stalled_since_ >= kStallTimeout) drop_backlog();
  }
  return std::exchange(refused_, false) || !empty();
}

void Transmitter::drop_backlog() {
  drops_.count(wire::Drop::transmit_queue_full, count_);
  rte_pktmbuf_free_bulk(backlog_.data(), std::exchange(count_, 0));
  stalled_since_ = base::kNever;
}

base::Duration Transmitter::stuck_for(base::Instant since) const {
  const base::Instant last = last_refusal_;
  return last - std::min(last, std::max(first_refusal_.load(), since));
}

void Transmitter::report(base::MetricSink& sink) const {
  sink.counter("segmented_packets_total", "Datagrams sent through the NIC's segmentation offload.",
               {}, segmented_.value());
}

}  // namespace quicedge::dataplane

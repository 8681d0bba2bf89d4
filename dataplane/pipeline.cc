#include "dataplane/pipeline.h"

#include <rte_mbuf.h>

#include <bit>

#include "dataplane/settings.h"

namespace quicedge::dataplane {
namespace {

constexpr size_t kLongestFrame = kEthernetHeader + kVlanTag + kMaxMtu;

wire::MutableBytes bytes_of(rte_mbuf* frame) {
  return {rte_pktmbuf_mtod(frame, uint8_t*), frame->data_len};
}

}  // namespace

void Pipeline::process(std::span<rte_mbuf* const> frames, Source source, Service& service,
                       const base::Now& now) {
  parse(frames);
  if (source == Source::device) count_classes();
  if (const size_t count = sort(frames, source, service)) {
    service.receive(std::span(arrivals_).first(count), now);
    carry_out_actions(count);
  }
  rte_pktmbuf_free_bulk(spent_.data(), std::exchange(spent_count_, 0));
}

void Pipeline::parse(std::span<rte_mbuf* const> frames) {
  burst_.count = 0;
  for (rte_mbuf* frame : frames) {
    const wire::Bytes bytes = bytes_of(frame);
    __builtin_prefetch(bytes.data());
    __builtin_prefetch(bytes.data() + 64);
    // A frame that spills into a second buffer is longer than any that we take.
    burst_.add(frame->nb_segs == 1 ? bytes : bytes.first(0));
  }
  parser_(local_, burst_);
}

void Pipeline::count_classes() {
  for (const ParsedFrame& parsed : std::span(burst_.parsed).first(burst_.count)) {
    classes_[std::min(static_cast<size_t>(parsed.kind), classes_.size() - 1)].add();
  }
}

size_t Pipeline::sort(std::span<rte_mbuf* const> frames, Source source, Service& service) {
  const bool other_ports = service.takes_other_ports();
  size_t count = 0;
  for (size_t i = 0; i < frames.size(); ++i) {
    const ParsedFrame parsed = burst_.parsed[i];
    if (parsed.is_quic() || (other_ports && parsed.kind == FrameClass::other_port &&
                             parsed.payload_size > 0)) [[likely]] {
      read_arrival(bytes_of(frames[i]).data(), parsed, arrivals_[count]);
      arrivals_[count].steered = source == Source::inbox;
      arrivals_[count].errand = source == Source::inbox ? frames[i]->hash.usr : 0;
      // To the parser, a source address is a listener on port zero.
      if (arrivals_[count].path.local.port == 0) arrivals_[count].kind = QuicClass::other_port;
      arrival_frames_[count++] = frames[i];
    } else if (parsed.kind == FrameClass::link) {
      service.overhear(bytes_of(frames[i])) ? release(frames[i]) : answer_on_link(frames[i]);
    } else {
      drop(frames[i], drop_reason(parsed.kind));
    }
  }
  return count;
}

void Pipeline::answer_on_link(rte_mbuf* frame) {
  if (rte_pktmbuf_tailroom(frame) < LinkResponder::kGrowth || frame->data_len > kLongestFrame)
    return drop(frame, wire::Drop::malformed_frame);
  const LinkResponder::Answer answer = responder_.answer(bytes_of(frame));
  if (const auto* reason = std::get_if<wire::Drop>(&answer)) return drop(frame, *reason);
  frame->pkt_len = frame->data_len = std::get<size_t>(answer);
  frame->ol_flags = 0;
  transmitter_.send_frame(frame);
}

void Pipeline::carry_out_actions(size_t arrivals) {
  static_assert(kMaxWorkers <= 64);
  uint64_t owners = 0;
  for (size_t i = 0; i < arrivals; ++i) {
    const Arrival& arrival = arrivals_[i];
    rte_mbuf* frame = arrival_frames_[i];
    switch (arrival.action) {
      case Arrival::Action::release: release(frame); break;
      case Arrival::Action::reply:
        transmitter_.send_datagram(frame, arrival.payload.first(arrival.reply_size), arrival.path,
                                   wire::Ecn::not_ect);
        break;
      case Arrival::Action::translate:
      case Arrival::Action::redirect: transmitter_.forward(frame, arrival); break;
      case Arrival::Action::steer:
        frame->hash.usr = arrival.errand;
        if ((arrival.steered && arrival.errand == 0) || arrival.owner >= inboxes_.size()) {
          drop(frame, wire::Drop::unknown_connection);
        } else if (inboxes_[arrival.owner].put(frame)) {
          owners |= uint64_t{1} << arrival.owner;
          steered_.add();
        } else {
          drop(frame, wire::Drop::ring_full);
        }
        break;
    }
  }
  for (; owners != 0; owners &= owners - 1) inboxes_[std::countr_zero(owners)].bell().ring();
}

void Pipeline::drop(rte_mbuf* frame, wire::Drop reason) {
  drops_.count(reason);
  release(frame);
}

void Pipeline::report(base::MetricSink& sink) const {
  constexpr std::array<std::string_view, std::tuple_size_v<decltype(classes_)>> kNames = {
      "short_header", "long_header", "unknown_version", "other_port", "link", "rejected"};
  for (size_t i = 0; i < classes_.size(); ++i) {
    sink.counter("received_packets_total", "Frames received, by what the parser made of them.",
                 {{"class", kNames[i]}}, classes_[i].value());
  }
  sink.counter("steered_packets_total", "Datagrams passed to the worker that owns them.", {},
               steered_.value());
}

}  // namespace quicedge::dataplane

#include "dataplane/pipeline.h"

#include <rte_mbuf.h>

#include "base/out_of_memory.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {
namespace {

constexpr size_t kLongestFrame = kEthernetHeader + kVlanTag + kMaxMtu;
constexpr size_t kQueriesPerSecond = 100;

wire::MutableBytes bytes_of(rte_mbuf* frame) {
  return {rte_pktmbuf_mtod(frame, uint8_t*), frame->data_len};
}

}  // namespace

void Pipeline::receive_from_device(std::span<rte_mbuf* const> frames, Service& service,
                                   const base::Now& now) {
  parse(frames);
  count_classes();
  dispatch(frames, nullptr, service, now);
}

void Pipeline::receive_from_workers(std::span<const Inbox::Item> items, Service& service,
                                    const base::Now& now) {
  std::array<rte_mbuf*, kBurst> frames;
  std::array<uint32_t, kBurst> tags;
  size_t count = 0;
  for (const auto& [frame, message] : items) {
    if (frame == nullptr) {
      service.on_message(message);
      continue;
    }
    frames[count] = frame;
    tags[count++] = message.tag;
  }
  if (count == 0) return;
  parse({frames.data(), count});
  dispatch({frames.data(), count}, tags.data(), service, now);
}

void Pipeline::dispatch(std::span<rte_mbuf* const> frames, const uint32_t* tags, Service& service,
                        const base::Now& now) {
  if (const size_t count = sort(frames, tags, service, now.steady)) {
    service.receive(std::span(arrivals_).first(count), now);
    for (size_t i = 0; i < count; ++i) carry_out(arrivals_[i], arrival_frames_[i]);
    steer_to_workers(count);
    channel_.flush();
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

size_t Pipeline::sort(std::span<rte_mbuf* const> frames, const uint32_t* tags, Service& service,
                      base::Instant now) {
  const bool other_ports = service.takes_other_ports();
  const wire::PrefixSet* tunnel_senders = service.tunnel_senders();
  size_t count = 0;
  for (size_t i = 0; i < frames.size(); ++i) {
    ParsedFrame parsed = burst_.parsed[i];
    Arrival& arrival = arrivals_[count];
    arrival.tunnelled = false;
    if (tunnel_senders != nullptr && !parsed.is_quic()) {
      const auto packet = read_tunnel(bytes_of(frames[i]), parsed, gue_port_);
      if (packet && !unwrap(frames[i], *packet, *tunnel_senders, parsed)) continue;
      arrival.tunnelled = packet.has_value();
    }
    if (parsed.is_quic() || (other_ports && parsed.kind == FrameClass::other_port &&
                             parsed.payload_size > 0)) [[likely]] {
      read_arrival(bytes_of(frames[i]).data(), parsed, arrival);
      // To the parser, a source address is a listener on port zero.
      if (arrival.path.local.port == 0) arrival.kind = QuicClass::other_port;
    } else if (!sort_other(frames[i], parsed.kind, arrival, service, now)) {
      continue;
    }
    arrival.steered = tags != nullptr;
    arrival.steer_tag = tags != nullptr ? tags[i] : 0;
    arrival_frames_[count++] = frames[i];
  }
  return count;
}

bool Pipeline::unwrap(rte_mbuf* frame, const TunnelledPacket& packet,
                      const wire::PrefixSet& senders, ParsedFrame& parsed) {
  if (!senders.contains(packet.sender)) {
    drop(frame, wire::Drop::untrusted_tunnel);
    return false;
  }
  unwrapped_.add();
  const wire::MutableBytes inner = decapsulate_frame(bytes_of(frame).data(), packet);
  rte_pktmbuf_adj(frame, inner.data() - bytes_of(frame).data());
  frame->pkt_len = frame->data_len = inner.size();
  parsed = parse_frame(local_, inner);
  // A tunnel leads to the listeners, and not onto the link.
  const bool is_for_the_link = parsed.kind == FrameClass::link && !read_icmp_error(inner);
  if (!is_for_the_link && parsed.kind != FrameClass::other_port) return true;
  drop(frame, is_for_the_link ? wire::Drop::other_protocol : wire::Drop::other_port);
  return false;
}

bool Pipeline::sort_other(rte_mbuf* frame, FrameClass kind, Arrival& arrival, Service& service,
                          base::Instant now) {
  const wire::MutableBytes bytes = bytes_of(frame);
  if (kind == FrameClass::link
          ? service.on_link_frame(bytes)
          : kind == FrameClass::other_protocol && service.on_other_protocol(bytes)) {
    release(frame);
  } else if (kind != FrameClass::link) {
    reject(frame, kind, now);
  } else if (const auto error = read_icmp_error(bytes);
             error && local_.is_listener(error->path.local)) {
    arrival = {.path = error->path, .payload = bytes, .kind = QuicClass::icmp_error};
    return true;
  } else {
    answer_on_link(frame);
  }
  return false;
}

// To the parser, an MLD query is for an address that is not ours.
void Pipeline::reject(rte_mbuf* frame, FrameClass kind, base::Instant now) {
  const auto query =
      kind == FrameClass::other_address ? read_mld_query(bytes_of(frame)) : std::nullopt;
  if (!query || !query_rate_.take(kQueriesPerSecond, now)) return drop(frame, drop_reason(kind));
  base::had_memory_for([&] {
    for (const wire::Buffer& report : responder_.answer(*query)) transmitter_.send_copy(report);
  });
  release(frame);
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

inline void Pipeline::carry_out(Arrival& arrival, rte_mbuf* frame) {
  using enum Disposition::Action;
  switch (arrival.disposition.action) {
    case unrouted: return drop(frame, wire::Drop::unknown_connection);
    case consumed: return release(frame);
    case reply:
      return transmitter_.send_datagram(frame, arrival.payload.first(arrival.disposition.value),
                                        arrival.path, wire::Ecn::not_ect);
    case translate:
    case encapsulate:
    case redirect: return transmitter_.forward(frame, arrival);
    case steer: return mark_for_worker(arrival, frame);
    case to_old_process: return pass_to_old_process(arrival.disposition, frame);
  }
}

void Pipeline::mark_for_worker(Arrival& arrival, rte_mbuf* frame) {
  const auto [action, worker, tag] = arrival.disposition;
  if ((arrival.steered && tag == 0) || worker >= channel_.workers()) {
    arrival.disposition = Disposition::consumed();
    drop(frame, wire::Drop::unknown_connection);
  } else {
    steer_targets_ |= uint64_t{1} << worker;
  }
}

// Each worker gets its frames at once, since every write to its ring moves cache lines between
// cores.
void Pipeline::steer_to_workers(size_t arrivals) {
  for (; steer_targets_ != 0; steer_targets_ &= steer_targets_ - 1) {
    const unsigned target = std::countr_zero(steer_targets_);
    size_t count = 0;
    for (size_t i = 0; i < arrivals; ++i) {
      const auto [action, worker, tag] = arrivals_[i].disposition;
      if (action != Disposition::Action::steer || worker != target) continue;
      steering_[count++] = {arrival_frames_[i], {tag}};
    }
    const size_t taken = channel_.steer(target, std::span(steering_).first(count));
    steered_.add(taken);
    for (size_t i = taken; i < count; ++i) drop(steering_[i].frame, wire::Drop::ring_full);
  }
}

void Pipeline::pass_to_old_process(const Disposition& disposition, rte_mbuf* frame) {
  if (!old_processes_.forward(disposition.steer_tag, disposition.value, bytes_of(frame))) {
    drops_.count(wire::Drop::old_process_busy);
  }
  release(frame);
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
  sink.counter("decapsulated_packets_total", "Packets taken out of GUE and IPIP tunnels.", {},
               unwrapped_.value());
}

}  // namespace quicedge::dataplane

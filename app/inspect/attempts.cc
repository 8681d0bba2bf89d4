#include "app/inspect/attempts.h"

#include <fmt/core.h>

#include "wire/reader.h"

namespace quicedge::app {
namespace {

using namespace std::chrono_literals;
using Decision = Finding::Decision;
using wire::PacketType;

// These bound the memory. An attempt stays undecided for as long as clients retransmit.
constexpr size_t kMaxAttempts = 16384;
constexpr auto kDecisionTimeout = 30s;

constexpr wire::Version kV2Draft{0x709a50c4};
constexpr wire::Version kGoogleQ046{0x51303436};  // predates the invariant layout of the IDs

// The supported version that has the same long header layout as this one, if any.
const wire::VersionSpec* layout_of(wire::Version version) {
  const uint32_t family = static_cast<uint32_t>(version) >> 8;
  const bool like_v1 = family == 0xff0000 ||                      // IETF drafts
                       family == 0xfaceb0 ||                      // mvfst
                       family == 0x513035 || family == 0x543035;  // Google's Q05x and T05x
  if (like_v1) return wire::find_version(wire::Version::v1);
  return wire::find_version(version == kV2Draft ? wire::Version::v2 : version);
}

bool is_quic_port(uint16_t port) {
  return port == 443 || port == 853 || port == 4433 || port == 8443;
}

bool is_server_port(uint16_t port) {
  return port < 1024 || is_quic_port(port);
}

// Unambiguous, since the addresses have a fixed size.
std::string flow_key(const wire::Endpoint& client, const wire::Endpoint& server) {
  return fmt::format("{}{}:{}{}:", wire::as_text(client.address.octets), client.port,
                     wire::as_text(server.address.octets), server.port);
}

bool decrypts_as_first_initial(wire::Bytes datagram, wire::MutableBytes scratch) {
  const auto packet = wire::read_long_packet(datagram);
  return packet && packet->type == PacketType::initial &&
         crypto::InitialKeys(*packet->spec, packet->dcid, crypto::Side::client)
             .open(*packet, 0, scratch);
}

void copy_hello(const negotiation::ClientHello& hello, Finding& finding) {
  if (hello.server_name) finding.server_name = std::string(*hello.server_name);
  finding.ech = hello.ech;
  finding.alpn.assign(hello.alpn.begin(), hello.alpn.end());
  finding.version_information = hello.version_information;
}

}  // namespace

// The first packet of a datagram.
struct Attempts::Packet {
  const CapturedDatagram& datagram;
  wire::Bytes bytes;  // with zeros for what the capture left out
  wire::Invariants header;
  bool opens;  // decrypts as a client's Initial, with keys from its own Destination Connection ID
  std::string flow = flow_key(datagram.source, datagram.destination);

  std::string dcid_key() const { return flow + 'd' + std::string(wire::as_text(header.dcid)); }
  std::string scid_key() const { return flow + 's' + std::string(wire::as_text(header.scid)); }

  std::optional<PacketType> type() const {
    const wire::VersionSpec* layout = layout_of(header.version);
    return layout != nullptr ? std::optional(layout->type_of(header.first_byte)) : std::nullopt;
  }

  size_t token_hash() const {
    if (type() != PacketType::initial) return 0;
    const wire::Bytes token = wire::Reader(header.rest).prefixed_varint();
    return token.empty() ? 0 : std::hash<std::string_view>{}(wire::as_text(token));
  }

  bool looks_like_server_packet() const {
    return is_server_port(datagram.source.port) && !is_server_port(datagram.destination.port);
  }

  // Half of all other UDP datagrams also have the long header bit set.
  bool looks_like_quic() const {
    if (type() || wire::is_reserved(header.version) || header.version == kGoogleQ046) return true;
    const bool ordinary = (header.first_byte & wire::kFixedBit) != 0 &&
                          std::max(header.dcid.size(), header.scid.size()) <= 20;
    const bool expected = is_quic_port(datagram.destination.port);
    return bytes.size() >= wire::kMinInitialDatagram ? ordinary || expected : ordinary && expected;
  }
};

Attempts::Attempts(negotiation::VersionSets versions, negotiation::AdmissionSettings bounds,
                   Router router, Report report)
    : listener_(std::move(versions), std::move(bounds), drops_),
      router_(std::move(router)),
      report_(std::move(report)) {}

void Attempts::add(const CapturedDatagram& datagram, base::Duration time) {
  now_ = std::max(now_, base::Instant(time));
  listener_.expire(now_);
  flush(false);
  if (datagram.payload.empty() || !wire::is_long_header(datagram.payload[0])) return;

  padded_.assign(datagram.payload.begin(), datagram.payload.end());
  padded_.resize(datagram.size);
  const auto header = wire::read_invariants(padded_);
  if (!header || padded_.size() - header->rest.size() > datagram.payload.size()) return;
  const Packet packet{datagram, padded_, *header, decrypts_as_first_initial(padded_, scratch_)};
  if ((!packet.opens && record_reply(packet)) || header->version == wire::Version::negotiation)
    return;
  if (packet.type() == PacketType::handshake || packet.type() == PacketType::retry) return;

  const bool supported = wire::find_version(header->version) != nullptr;
  Attempt* attempt =
      supported ? match_supported_version(packet) : match_unsupported_version(packet);
  if (attempt == nullptr || attempt->decided) return;
  evaluate(*attempt, packet);
  flush(false);
}

void Attempts::finish() {
  flush(true);
}

Attempts::Attempt* Attempts::find(const std::string& key) const {
  const auto found = index_.find(key);
  return found != index_.end() ? found->second : nullptr;
}

// Says whether the packet is a server's answer to an attempt that we have seen.
bool Attempts::record_reply(const Packet& packet) {
  const std::string flow = flow_key(packet.datagram.destination, packet.datagram.source);
  Attempt* attempt = find(flow + 's' + std::string(wire::as_text(packet.header.dcid)));
  if (attempt == nullptr && packet.header.version == kGoogleQ046) attempt = find(flow);
  if (attempt == nullptr) return false;
  attempt->server_id = wire::to_buffer(packet.header.scid);
  attempt->got_version_negotiation |= packet.header.version == wire::Version::negotiation;
  return true;
}

// Initial keys come from the first Destination Connection ID, or from a Retry packet's. So a packet
// that decrypts with its own ID starts an attempt, and any other continues one (RFC 9001 §5.2).
Attempts::Attempt* Attempts::match_supported_version(const Packet& packet) {
  const bool opens = packet.opens;
  Attempt* attempt = find(packet.dcid_key());
  if (attempt != nullptr && attempt->version != packet.header.version) {
    const bool switched = attempt->opened && !attempt->got_version_negotiation &&
                          wire::equal(attempt->server_id, packet.header.dcid);
    if (!switched) attempt = nullptr;
  }
  if (attempt == nullptr) {
    Attempt* sibling = find(packet.scid_key());
    const bool retried = sibling != nullptr && !sibling->opened && packet.token_hash() != 0 &&
                         packet.token_hash() != sibling->token_hash;
    if (sibling != nullptr && !opens && !retried && !sibling->got_version_negotiation)
      return sibling;
    if (!opens && packet.looks_like_server_packet()) return nullptr;
    attempt = &begin(packet);
  }
  attempt->opened |= opens;
  return attempt;
}

// Without keys, the header alone must tell a new attempt from the rest of an old one.
Attempts::Attempt* Attempts::match_unsupported_version(const Packet& packet) {
  if (!packet.looks_like_quic() || packet.looks_like_server_packet()) return nullptr;
  const auto in_this_version = [&](const std::string& key) {
    Attempt* found = find(key);
    return found != nullptr && found->version == packet.header.version ? found : nullptr;
  };
  const bool ids_are_readable = packet.header.version != kGoogleQ046;
  if (Attempt* same = in_this_version(ids_are_readable ? packet.dcid_key() : packet.flow)) {
    return same;
  }
  if (Attempt* sibling = find(packet.scid_key())) {
    const bool retried = packet.token_hash() != 0 && packet.token_hash() != sibling->token_hash;
    const bool answered = wire::equal(sibling->server_id, packet.header.dcid);
    const bool continues = packet.type() && sibling->version == packet.header.version;
    if (!retried && (continues || (answered && !sibling->got_version_negotiation))) return sibling;
  }
  return packet.type() == PacketType::zero_rtt ? nullptr : &begin(packet);
}

Attempts::Attempt& Attempts::begin(const Packet& packet) {
  Attempt& attempt = attempts_.emplace_back(Attempt{
      .finding = std::make_unique<Finding>(Finding{.client = packet.datagram.source,
                                                   .version = packet.header.version,
                                                   .dcid = wire::to_buffer(packet.header.dcid)}),
      .keys = {packet.flow, packet.dcid_key(), packet.scid_key()},
      .version = packet.header.version,
      .start = now_,
      .token_hash = packet.token_hash()});
  for (const std::string& key : attempt.keys) index_[key] = &attempt;
  return attempt;
}

void Attempts::evaluate(Attempt& attempt, const Packet& packet) {
  const CapturedDatagram& datagram = packet.datagram;
  Finding& finding = *attempt.finding;
  negotiation::Verdict verdict{Decision::drop, wire::describe(wire::Drop::fragment).meaning};
  if (!datagram.fragment) {
    const wire::Path path{.local = datagram.destination, .remote = datagram.source};
    verdict = listener_.receive({.path = path, .payload = packet.bytes}, scratch_, {now_});
  }
  if (verdict.decision == Decision::accept && router_) {
    if (const auto refusal = router_(*verdict.flight)) {
      verdict = listener_.refuse(std::move(verdict.flight), *refusal, scratch_);
    }
  }

  // One dropped datagram does not end an attempt, or discard what earlier ones showed.
  const bool dropped = verdict.decision == Decision::drop && !verdict.flight;
  const bool truncated = dropped && !datagram.fragment && datagram.payload.size() < datagram.size;
  const bool is_initial = packet.type() != PacketType::zero_rtt;
  const bool in_progress = finding.decision == Decision::incomplete && finding.datagrams > 0;
  if ((dropped && in_progress && !truncated) || (!is_initial && finding.datagrams > 0)) return;

  finding.datagrams += is_initial;
  finding.decision = truncated ? Decision::incomplete : verdict.decision;
  finding.reason = verdict.reason;
  if (truncated) {
    finding.reason = fmt::format("the capture holds only {} of a datagram's {} bytes",
                                 datagram.payload.size(), datagram.size);
  } else if (verdict.decision == Decision::close) {
    finding.reason += fmt::format(" (error {:#x})", static_cast<uint64_t>(verdict.error));
  }
  if (verdict.flight) {
    copy_hello(verdict.flight->hello, finding);
    finding.datagrams = verdict.flight->initial_datagrams;
    finding.negotiated = verdict.flight->negotiated;
  }
  attempt.decided = !dropped && verdict.decision != Decision::incomplete;
}

void Attempts::flush(bool all) {
  for (; reported_ < attempts_.size(); ++reported_) {
    Attempt& attempt = attempts_[reported_];
    const bool is_due = all || now_ - attempt.start > kDecisionTimeout ||
                        attempts_.size() - reported_ >= kMaxAttempts / 2;
    if (!attempt.decided && !is_due) break;
    attempt.decided = true;
    report_(*attempt.finding);
    attempt.finding.reset();
  }
  for (; attempts_.size() > kMaxAttempts; --reported_) {
    for (const std::string& key : attempts_.front().keys) {
      if (find(key) == &attempts_.front()) index_.erase(key);
    }
    attempts_.pop_front();
  }
}

}  // namespace quicedge::app

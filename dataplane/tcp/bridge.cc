#include "dataplane/tcp/bridge.h"

#include <sys/uio.h>

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"
#include "dataplane/frame/icmp.h"
#include "dataplane/frame/parser.h"

namespace quicedge::dataplane {
namespace {

constexpr size_t kTcpHeader = 20, kChecksumOffset = 16;
constexpr size_t kHeadroom = kEthernetHeader + kVlanTag;

// An IP packet, or as much of it as there is.
struct Packet {
  static std::optional<Packet> read(wire::Bytes bytes) {
    if (bytes.size() < kIpv4Header) return std::nullopt;
    const uint8_t* ip = bytes.data();
    const bool v4 = is_ipv4(ip);
    const size_t header = v4 ? ipv4_header_size(ip) : kIpv6Header;
    const size_t size = std::min(bytes.size(), packet_size(ip));
    if (size < header + 4) return std::nullopt;
    return Packet{source_of(ip), destination_of(ip), ip[v4 ? 9 : 6], bytes.first(size),
                  bytes.first(size).subspan(header)};
  }

  wire::IpAddress source, destination;
  uint8_t protocol;
  wire::Bytes whole, payload;  // the payload has at least its ports
};

// The MAC address, and above it the VLAN's number plus one. Never zero.
uint64_t pack(const wire::Hop& hop) {
  uint64_t word = hop.vlan ? uint64_t{(*hop.vlan & 0xfffU) + 1} << 48 : 0;
  std::memcpy(&word, hop.mac.data(), hop.mac.size());
  return word | uint64_t{1} << 63;
}

wire::Hop unpack(uint64_t word) {
  wire::Hop hop{.mac = load_raw<wire::MacAddress>(reinterpret_cast<const uint8_t*>(&word))};
  if (const uint16_t vlan = word >> 48 & 0x1fff) hop.vlan = vlan - 1;
  return hop;
}

}  // namespace

TcpBridge::TcpBridge(const TcpPort& port, const WorkerContext& worker, base::Poller& poller,
                     bool reads)
    : port_(port),
      mac_(worker.mac),
      send_frame_(worker.send_frame),
      drops_(worker.drops),
      poller_(poller),
      reads_(reads) {
  if (reads_ && !poller_.watch(port_.tun.get(), readiness_)) throw std::bad_alloc();
}

TcpBridge::~TcpBridge() {
  stop_reading();
}

void TcpBridge::stop_reading() {
  if (std::exchange(reads_, false)) poller_.forget(port_.tun.get());
  unlink();
}

// Clients that share a word nearly always share their router too. If not, the next packet of either
// puts it right.
std::atomic_ref<uint64_t> TcpBridge::hop_toward(const wire::IpAddress& client) const {
  const uint16_t index = fold(sum_header(client.octets.data(), client.octets.size()));
  return std::atomic_ref(reinterpret_cast<uint64_t*>(port_.hops->bytes().data())[index]);
}

// The kernel needs these to find a path's MTU.
bool TcpBridge::quotes_our_packet(wire::Bytes icmp) const {
  const bool is_error = port_.endpoint.address.is_v4()
                            ? icmp[0] == kUnreachable4
                            : icmp[0] == kUnreachable6 || icmp[0] == kPacketTooBig6;
  const auto quoted = is_error && icmp.size() > kIcmpHeader
                          ? Packet::read(icmp.subspan(kIcmpHeader))
                          : std::nullopt;
  return quoted && quoted->protocol == kProtocolTcp &&
         load16(quoted->payload.data()) == port_.endpoint.port;
}

bool TcpBridge::take(wire::Bytes frame) {
  const size_t link_header = link_header_size(is_tagged(frame.data()));
  const uint16_t type = load16(frame.data() + link_header - 2);
  const auto packet = type == kEtherTypeIpv4 || type == kEtherTypeIpv6
                          ? Packet::read(frame.subspan(link_header))
                          : std::nullopt;
  if (!packet || packet->destination != port_.endpoint.address) return false;

  std::array<iovec, 3> parts = {
      {{const_cast<uint8_t*>(packet->whole.data()), packet->whole.size()}}};
  uint16_t finished = 0;
  if (packet->protocol == kProtocolTcp) {
    const wire::Bytes tcp = packet->payload;
    if (tcp.size() < kTcpHeader || load16(&tcp[2]) != port_.endpoint.port) return false;
    const uint64_t hop = pack(sender_of(frame.data()));
    if (const auto known = hop_toward(packet->source); known.load(std::memory_order_relaxed) != hop)
      known.store(hop);
    // A virtual link leaves the checksum as its sender began it. Any other is for the kernel to
    // check.
    if (load_raw<uint16_t>(&tcp[kChecksumOffset]) ==
        fold(sum_pseudo_header(packet->source, packet->destination, kProtocolTcp, tcp.size()))) {
      finished = checksum(sum_words(tcp));
      const wire::Bytes rest = tcp.subspan(kChecksumOffset + sizeof finished);
      parts[0].iov_len -= rest.size() + sizeof finished;
      parts[1] = {&finished, sizeof finished};
      parts[2] = {const_cast<uint8_t*>(rest.data()), rest.size()};
    }
  } else if ((packet->protocol != kProtocolIcmp && packet->protocol != kProtocolIcmpv6) ||
             !quotes_our_packet(packet->payload)) {
    return false;
  }
  if (writev(port_.tun.get(), parts.data(), parts.size()) > 0) {
    received_.add();
  } else {
    drops_.count(wire::Drop::no_memory);
  }
  return true;
}

void TcpBridge::run() {
  std::array<uint8_t, kHeadroom + kMaxMtu> space;
  for (size_t count = 0; count < kBurst; ++count) {
    const ssize_t size = read(port_.tun.get(), &space[kHeadroom], kMaxMtu);
    if (size <= 0) return;
    send(space, size);
  }
  poller_.schedule(*this);
}

// The packet has kHeadroom before it.
void TcpBridge::send(wire::MutableBytes space, size_t size) {
  const auto packet = Packet::read(space.subspan(kHeadroom, size));
  if (!packet || packet->protocol != kProtocolTcp)
    return;  // such as the kernel's search for routers
  const uint64_t word = hop_toward(packet->destination).load(std::memory_order_relaxed);
  if (word == 0) return drops_.count(wire::Drop::no_neighbour);
  const wire::Hop hop = unpack(word);
  const size_t header = link_header_size(hop.vlan.has_value());
  const wire::MutableBytes frame = space.subspan(kHeadroom - header, header + size);
  write_ethernet(frame.data(), mac_, hop,
                 packet->destination.is_v4() ? kEtherTypeIpv4 : kEtherTypeIpv6);
  send_frame_(frame);
  sent_.add();
}

void TcpBridge::report(base::MetricSink& sink) const {
  constexpr std::string_view kHelp =
      "Packets that workers carried between the device and the kernel's TCP.";
  sink.counter("tcp_bridged_packets_total", kHelp, {{"direction", "receive"}}, received_.value());
  sink.counter("tcp_bridged_packets_total", kHelp, {{"direction", "transmit"}}, sent_.value());
}

}  // namespace quicedge::dataplane

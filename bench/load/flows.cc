#include "bench/load/flows.h"

#include <set>

#include "bench/load/first_flights.h"
#include "crypto/quic_lb.h"
#include "crypto/random.h"
#include "dataplane/frame/layout.h"
#include "dataplane/frame/link_responder.h"
#include "dataplane/frame/parser.h"
#include "wire/header.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// A server's connection ID is this, and then the flow's index.
constexpr uint32_t kIdPrefix = 0xe5e7'1d00;
constexpr size_t kIdSize = 8;
constexpr size_t kAfterQuicLbId = 18;  // where a tunnelled packet has its flow's index

void send(FramePort& port, wire::Bytes frame) {
  port.send({&frame, 1});
}

// As much of a server's first flight as a balancer can read.
void answer_as_server(FramePort& port, const Route& route, const wire::Path& path,
                      wire::Bytes client_id) {
  constexpr const wire::VersionSpec& kV1 = *wire::find_version(wire::Version::v1);
  wire::Buffer frame(route.header_size() + wire::kMinInitialDatagram);
  wire::Writer packet({&frame[route.header_size()], wire::kMinInitialDatagram});
  packet.u8(kV1.first_byte(wire::PacketType::handshake));
  packet.u32(static_cast<uint32_t>(kV1.version));
  packet.prefixed8(client_id);
  packet.u8(kIdSize);
  packet.u32(kIdPrefix);
  packet.bytes(client_id.last(4));
  packet.varint(wire::kMinInitialDatagram - packet.size() - 2, 2);
  route.write_headers(frame, path.local, path.remote);
  send(port, frame);
}

// ARP and neighbour solicitations.
void answer_on_link(FramePort& port, const Route& route, const wire::IpAddress& address,
                    wire::Bytes frame) {
  using namespace dataplane;
  if (parse_frame({route.own_mac, {}}, frame).kind != FrameClass::link) return;
  wire::Buffer reply = wire::to_buffer(frame);
  reply.resize(frame.size() + LinkResponder::kGrowth);
  const auto answer =
      LinkResponder(route.own_mac, {address}).answer(std::span(reply).first(frame.size()));
  if (const size_t* size = std::get_if<size_t>(&answer)) send(port, std::span(reply).first(*size));
}

}  // namespace

Flows::Flows(const Route& route, const std::optional<wire::Endpoint>& backend, size_t count)
    : Flood(route, count), backend_(backend) {
  wire::Buffer payload(wire::kMinInitialDatagram);
  for (size_t index = 0; index < count; ++index) {
    crypto::fill_random(payload);
    wire::Writer header(payload);
    header.u8(wire::kFixedBit);
    header.u32(kIdPrefix);
    header.u32(index);
    set_payload(index, payload);
  }
}

void Flows::open(FramePort& port, const std::string& server_name) const {
  if (!backend_) return;
  const FirstFlights flights(FirstFlights::Kind::whole, route_, server_name, size());
  std::set<size_t> waiting;
  const auto take = [&](wire::Bytes received) {
    const auto datagram = read_datagram(received);
    if (!datagram) return answer_on_link(port, route_, backend_->address, received);
    const auto header = wire::read_invariants(datagram->payload);
    if (!header || header->scid.size() != FirstFlights::kIdSize) return;
    if (datagram->path.local == *backend_) {
      return answer_as_server(port, route_, datagram->path, header->scid);
    }
    wire::Reader id(header->scid);
    if (id.u32() != kIdPrefix) return;
    const size_t index = id.u32();
    if (waiting.erase(index) != 0) send(port, frame(index));
  };
  const auto listen = [&](base::Duration longest, bool to_the_end) {
    const base::Instant end = Clock::now() + longest;
    while ((to_the_end || !waiting.empty()) && Clock::now() < end) {
      std::ranges::for_each(port.receive(), take);
    }
  };

  for (size_t next = 0; next < size();) {
    while (next < size() && waiting.size() < kBatch) waiting.insert(next++);
    for (int tries = 50; !waiting.empty(); --tries) {
      if (tries == 0)
        throw std::runtime_error("first flights did not come to the backend and back");
      for (const size_t index : waiting) send(port, flights.frame(index));
      listen(100ms, false);
    }
  }
  listen(20ms, true);  // for the last packets, which must not count
}

std::optional<size_t> Flows::answered_by(const wire::Datagram& datagram) const {
  const wire::Bytes payload = datagram.payload;
  if (payload.size() <= kIdSize) return std::nullopt;
  const size_t index = wire::Reader(payload.subspan(1 + sizeof kIdPrefix)).u32();
  if (index >= size()) return std::nullopt;
  const wire::Bytes sent = frame(index).subspan(header_size());
  const bool right = backend_ ? datagram.path.local == *backend_ && wire::equal(payload, sent)
                              : datagram.path.local == route_.sources.endpoint(index) &&
                                    wire::as_text(sent).starts_with(wire::as_text(payload));
  return right ? std::optional(index) : std::nullopt;
}

TunnelledFlows::TunnelledFlows(const Route& route, const wire::IpAddress& backend, size_t count)
    : Flood(route, count), backend_(backend) {
  const auto codec = *crypto::QuicLbCodec::create(0, 4, 12, wire::Buffer(16, 7));
  wire::Buffer payload(wire::kMinInitialDatagram);
  for (size_t index = 0; index < count; ++index) {
    crypto::QuicLbCodec::Plaintext id;
    crypto::fill_random(id);
    wire::Writer(id).u32(1);
    crypto::fill_random(payload);
    payload[0] = wire::kFixedBit;
    std::ranges::copy(codec.encode(id).bytes(), &payload[1]);
    wire::Writer(std::span(payload).subspan(kAfterQuicLbId)).u32(index);
    set_payload(index, payload);
  }
}

void TunnelledFlows::open(FramePort& port) const {
  for (int tries = 0; tries < 50; ++tries) {
    send(port, frame(0));
    bool got_through = false;
    for (const base::Instant end = Clock::now() + 100ms; Clock::now() < end;) {
      for (const wire::Bytes received : port.receive()) {
        const auto datagram = read_datagram(received);
        if (!datagram) answer_on_link(port, route_, backend_, received);
        got_through |= datagram && answered_by(*datagram);
      }
    }
    if (got_through) return;
  }
  throw std::runtime_error("no packet came through the tunnel");
}

std::optional<size_t> TunnelledFlows::answered_by(const wire::Datagram& datagram) const {
  wire::Reader packet(datagram.payload);
  packet.bytes(header_size() - dataplane::kEthernetHeader + kAfterQuicLbId);
  const size_t index = packet.u32();
  const bool right =
      packet.ok() && index < size() && datagram.path.local.address == backend_ &&
      wire::equal(datagram.payload, frame(index).subspan(dataplane::kEthernetHeader));
  return right ? std::optional(index) : std::nullopt;
}

}  // namespace quicedge::bench

#include "bench/load/first_flights.h"

#include "crypto/random.h"
#include "tests/support/flights.h"
#include "wire/reader.h"

namespace quicedge::bench {
namespace {

constexpr wire::Version kUnknown = wire::reserved_version(0x10203040);
constexpr const wire::VersionSpec& kV1 = *wire::find_version(wire::Version::v1);

// RFC 8999 §6.
bool is_version_negotiation(const wire::Invariants& header, wire::Bytes dcid) {
  if (header.version != wire::Version::negotiation || !wire::equal(header.scid, dcid) ||
      header.rest.size() % 4 != 0) {
    return false;
  }
  bool offers_v1 = false;
  for (size_t at = 0; at < header.rest.size(); at += 4) {
    const wire::Version version{wire::Reader(header.rest.subspan(at)).u32()};
    if (version == kUnknown) return false;
    offers_v1 |= version == wire::Version::v1;
  }
  return offers_v1;
}

// RFC 9000 §17.2.5.2 and RFC 9001 §5.8.
bool is_retry(const wire::Invariants& header, wire::Bytes packet, wire::Bytes dcid) {
  std::array<uint8_t, 240> space;
  if (header.version != kV1.version || kV1.type_of(header.first_byte) != wire::PacketType::retry ||
      header.rest.size() <= crypto::kTagSize || packet.size() > space.size() ||
      wire::equal(header.scid, dcid)) {
    return false;
  }
  wire::Writer expected(space);
  expected.bytes(packet.first(packet.size() - crypto::kTagSize));
  crypto::append_retry_tag(kV1, dcid, expected);
  return wire::equal(expected.written(), packet);
}

}  // namespace

FirstFlights::FirstFlights(Kind kind, const Route& route, const std::string& server_name,
                           size_t distinct)
    : Flood(route, distinct), kind_(kind), dcids_(distinct) {
  crypto::RandomPool random;
  const wire::Buffer placeholder(kIdSize, 0xa5);
  wire::Buffer hello = testing::Hello{.name = server_name, .scid = placeholder}.bytes();
  const auto declared_scid = std::ranges::search(hello, placeholder).begin();
  const size_t part = kind == Kind::incomplete ? hello.size() / 2 : hello.size();

  for (size_t index = 0; index < distinct; ++index) {
    std::ranges::copy(random.take(kIdSize), dcids_[index].begin());
    testing::Sender sender{.dcid = wire::to_buffer(dcids_[index]),
                           .scid = testing::integer(index, kIdSize)};
    std::ranges::copy(sender.scid, declared_scid);
    wire::Buffer payload = sender.initial(testing::crypto_frame(hello, 0, part));
    if (kind == Kind::unknown_version) {
      wire::Writer(std::span(payload).subspan(1)).u32(static_cast<uint32_t>(kUnknown));
    }
    set_payload(index, payload);
  }
}

std::optional<size_t> FirstFlights::answered_by(const wire::Datagram& datagram) const {
  const auto header = wire::read_invariants(datagram.payload);
  if (!header || header->dcid.size() != kIdSize) return std::nullopt;
  const uint64_t index = wire::Reader(header->dcid).integer(kIdSize);
  const bool right =
      index < size() && datagram.path.remote == route_.target &&
      datagram.path.local == route_.sources.endpoint(index) &&
      (kind_ == Kind::unknown_version ? is_version_negotiation(*header, dcids_[index])
                                      : is_retry(*header, datagram.payload, dcids_[index]));
  return right ? std::optional(index) : std::nullopt;
}

}  // namespace quicedge::bench

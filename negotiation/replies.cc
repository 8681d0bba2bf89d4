#include "negotiation/replies.h"

namespace quicedge::negotiation {
namespace {

size_t size_if_complete(const wire::Writer& writer) {
  return writer.ok() ? writer.size() : 0;
}

}  // namespace

size_t write_version_negotiation(const wire::Invariants& trigger,
                                 std::span<const wire::Version> offered, uint32_t entropy,
                                 wire::MutableBytes out) {
  // The IDs swap places, so one of them is copied first.
  std::array<uint8_t, UINT8_MAX> dcid;
  wire::move_bytes(trigger.dcid, dcid.data());

  wire::Writer writer(out);
  writer.u8(wire::kLongHeaderBit | wire::kFixedBit | (entropy & 0x0f) | (entropy >> 4 & 0x30));
  writer.u32(0);
  writer.prefixed8(trigger.scid);
  writer.prefixed8(wire::Bytes(dcid).first(trigger.dcid.size()));
  // A client ignores a packet that lists the version that it sent (RFC 9368 §4).
  for (wire::Version version : offered) {
    if (version != trigger.version) writer.u32(static_cast<uint32_t>(version));
  }
  if (wire::reserved_version(entropy) == trigger.version) entropy ^= 0x10;
  writer.u32(static_cast<uint32_t>(wire::reserved_version(entropy)));
  return size_if_complete(writer);
}

size_t write_close(const Attempt& attempt, const Refusal& refusal, wire::MutableBytes out,
                   const std::optional<wire::ConnectionId>& server_id) {
  std::array<uint8_t, 128> space;
  wire::Writer frame(space);
  frame.u8(0x1c);
  frame.varint(static_cast<uint64_t>(refusal.error));
  frame.u8(0);  // Frame Type: none
  frame.prefixed_varint(wire::as_bytes(refusal.reason.substr(0, 100)));

  // The IDs may point into `out`.
  const wire::ConnectionId dcid(attempt.dcid);
  const wire::ConnectionId scid(attempt.scid);
  wire::Writer writer(out);
  crypto::InitialKeys(attempt.spec, dcid.bytes(), crypto::Side::server)
      .seal({.dcid = scid.bytes(),
             .scid = (server_id ? *server_id : dcid).bytes(),
             .number = server_id ? 1U : 0U},
            frame.written(), writer);
  return size_if_complete(writer);
}

size_t write_acknowledgement(const FirstFlight& flight, uint64_t number, wire::MutableBytes out) {
  std::array<uint8_t, 16> space;
  wire::Writer frame(space);
  frame.u8(0x02);
  frame.varint(number);
  frame.integer(0, 3);  // no delay, no further ranges, and no packet before it

  wire::Writer writer(out);
  crypto::InitialKeys(*flight.original, flight.dcid.bytes(), crypto::Side::server)
      .seal({.dcid = flight.scid.bytes(), .scid = flight.server_id->bytes()}, frame.written(),
            writer);
  return size_if_complete(writer);
}

size_t write_stateless_reset(const crypto::ResetToken& token, crypto::RandomPool& random,
                             wire::MutableBytes trigger) {
  constexpr size_t kShortest = 21;
  constexpr size_t kPlausible = 43;  // looks like a packet with a connection ID of any size
  if (trigger.size() <= kShortest) return 0;
  const size_t size = std::min(trigger.size() - 1, kPlausible + random.take(1)[0] % 16);

  wire::Writer writer(trigger);
  writer.bytes(random.take(size - token.size()));
  writer.bytes(token);
  trigger[0] = wire::kFixedBit | (trigger[0] & 0x3f);
  return size;
}

}  // namespace quicedge::negotiation

#include "wire/header.h"

#include "wire/connection_id.h"

namespace quicedge::wire {

[[gnu::flatten]] std::optional<LongPacket> read_long_packet(Bytes datagram) {
  const auto header = read_invariants(datagram);
  const VersionSpec* spec = header ? find_version(header->version) : nullptr;
  if (spec == nullptr) return std::nullopt;
  if (std::max(header->dcid.size(), header->scid.size()) > ConnectionId::kMaxSize) {
    return std::nullopt;
  }

  LongPacket packet{.spec = spec,
                    .type = spec->type_of(header->first_byte),
                    .dcid = header->dcid,
                    .scid = header->scid,
                    .bytes = datagram};
  if (packet.type == PacketType::retry) return packet;

  Reader reader(header->rest);
  if (packet.type == PacketType::initial) packet.token = reader.prefixed_varint();
  const Bytes number_and_payload = reader.prefixed_varint();
  if (!reader.ok()) return std::nullopt;
  packet.bytes = datagram.first(datagram.size() - reader.rest().size());
  packet.number_offset = packet.bytes.size() - number_and_payload.size();
  return packet;
}

}  // namespace quicedge::wire

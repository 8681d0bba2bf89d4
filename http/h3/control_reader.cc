#include "http/h3/control_reader.h"

#include <boost/container/small_vector.hpp>

#include "wire/reader.h"

namespace quicedge::http::h3 {
namespace {

using Fault = ControlReader::Fault;

// Far more than any real SETTINGS or PRIORITY_UPDATE frame has.
constexpr size_t kLongestFrame = 4096;

bool is_critical(StreamType type) {
  return type <= StreamType::qpack_decoder;
}

// RFC 9204 §4.3: with no dynamic table, the one valid instruction sets its capacity to zero.
Fault check_encoder_stream(wire::Bytes data) {
  const bool valid = std::ranges::all_of(data, [](uint8_t byte) { return byte == 0x20; });
  return valid ? std::nullopt : Fault(kEncoderStreamError);
}

}  // namespace

Fault ControlReader::read(engine::StreamId id, wire::Bytes data) {
  Incoming& stream = streams_[id];
  if (!stream.type) {
    const auto type = stream.type_reader.read(data);
    if (!type) return std::nullopt;
    if (const Fault fault = open(stream.type.emplace(StreamType{*type}))) return fault;
  }
  switch (*stream.type) {
    case StreamType::control: return read_control(data);
    case StreamType::qpack_encoder: return check_encoder_stream(data);
    case StreamType::qpack_decoder: return read_decoder_stream(data);
    default: return std::nullopt;
  }
}

Fault ControlReader::on_end(engine::StreamId id) const {
  const auto found = streams_.find(id);
  const auto type = found != streams_.end() ? found->second.type : std::nullopt;
  return type && is_critical(*type) ? Fault(kClosedCriticalStream) : std::nullopt;
}

Fault ControlReader::open(StreamType type) {
  // RFC 9114 §6.2.2 and §4.6: a client never pushes, and we never allow a server to.
  if (type == StreamType::push) return role_ == Role::server ? kStreamCreationError : kIdError;
  if (!is_critical(type)) return std::nullopt;
  const uint8_t bit = 1U << static_cast<unsigned>(type);
  if ((opened_ & bit) != 0) return kStreamCreationError;
  opened_ |= bit;
  return std::nullopt;
}

Fault ControlReader::read_control(wire::Bytes data) {
  while (const auto piece = frames_.next(data)) {
    if (const Fault fault = piece->first ? check_frame(*piece) : std::nullopt) return fault;
    if (is_unknown(piece->type)) continue;
    partial_.insert(partial_.end(), piece->data.begin(), piece->data.end());
    if (!piece->last()) continue;
    if (const Fault fault = read_frame(piece->type, std::exchange(partial_, {}))) return fault;
  }
  return std::nullopt;
}

// RFC 9114 §6.2.1 and §7.2.
Fault ControlReader::check_frame(const FrameReader::Piece& piece) {
  using enum FrameType;
  const FrameType type = piece.type;
  const bool is_first = !std::exchange(has_settings_, true);
  if (is_first && type != settings) return kMissingSettings;
  if (is_unknown(type)) return std::nullopt;

  const bool is_update = type == priority_update || type == push_priority_update;
  const bool only_from_client = is_update || type == max_push_id;
  if (!is_first && type != goaway && type != cancel_push &&
      !(only_from_client && role_ == Role::server)) {
    return kFrameUnexpected;
  }
  if (piece.data.size() + piece.remaining <= kLongestFrame) return std::nullopt;
  return is_first || is_update ? kExcessiveLoad : kFrameError;
}

Fault ControlReader::read_frame(FrameType type, wire::Bytes payload) {
  if (type == FrameType::settings) return read_settings(payload);
  wire::Reader reader(payload);
  const uint64_t id = reader.varint();
  if (!reader.ok()) return kFrameError;
  if (type == FrameType::priority_update) {
    if (id % 4 != 0) return kIdError;  // RFC 9218 §7.2
    return listener_.on_priority_update(static_cast<engine::StreamId>(id),
                                        Priority::parse(wire::as_text(reader.rest())));
  }
  if (type != FrameType::push_priority_update && !reader.empty()) return kFrameError;
  if (type == FrameType::goaway) return read_goaway(id);
  // The other frames name a push, and none was promised (RFC 9114 §7.2.3 and §7.2.7).
  if (type != FrameType::max_push_id || id < max_push_id_) return kIdError;
  max_push_id_ = id;
  return std::nullopt;
}

// RFC 9114 §7.2.4. We use no dynamic table and send modest headers, so their limits do not matter.
Fault ControlReader::read_settings(wire::Bytes payload) {
  using enum Setting;
  boost::container::small_vector<uint64_t, 16> seen;
  PeerSettings allowed;
  for (wire::Reader reader(payload); !reader.empty();) {
    const uint64_t number = seen.emplace_back(reader.varint());
    const uint64_t value = reader.varint();
    if (!reader.ok()) return kFrameError;
    const Setting id{number};
    const bool from_http2 = number == 0 || (number >= 2 && number <= 5);
    const bool is_flag = id == enable_connect_protocol || id == h3_datagram;
    if (from_http2 || (is_flag && value > 1)) return kSettingsError;
    if (value == 0) continue;
    allowed.extended_connect |= id == enable_connect_protocol;
    allowed.datagrams |= id == h3_datagram;
    allowed.webtransport |=
        id == webtransport_draft02 || id == webtransport_draft07 || id == webtransport_draft13;
  }
  std::ranges::sort(seen);
  if (std::ranges::adjacent_find(seen) != seen.end()) return kSettingsError;
  settings_ = allowed;
  return std::nullopt;
}

// RFC 9114 §5.2. A client's GOAWAY is about pushes.
Fault ControlReader::read_goaway(uint64_t id) {
  if (id > goaway_id_ || (role_ == Role::client && id % 4 != 0)) return kIdError;
  goaway_id_ = id;
  if (role_ == Role::client) listener_.on_goaway(static_cast<engine::StreamId>(id));
  return std::nullopt;
}

// RFC 9204 §4.4: we insert nothing, so the one valid instruction is Stream Cancellation.
Fault ControlReader::read_decoder_stream(wire::Bytes data) {
  for (const uint8_t byte : data) {
    if (!in_cancellation_ && byte >> 6 != 1) return kDecoderStreamError;
    in_cancellation_ = in_cancellation_ ? byte >= 0x80 : byte == 0x7f;
  }
  return std::nullopt;
}

}  // namespace quicedge::http::h3

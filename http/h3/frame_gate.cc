#include "http/h3/frame_gate.h"

#include "wire/reader.h"

namespace quicedge::http {
namespace {

// RFC 9114 §6.2.1 and §7.2, RFC 9218 §7.2.
constexpr uint64_t kControlStream = 0x00;
constexpr uint64_t kGoaway = 0x07;
constexpr uint64_t kMaxPushId = 0x0d;
constexpr uint64_t kPriorityUpdate = 0xf0700;

}  // namespace

std::optional<wire::Buffer> FrameGate::admit(wire::Bytes data) {
  wire::Buffer bytes = std::move(held_);
  bytes.insert(bytes.end(), data.begin(), data.end());
  size_t passed = 0;
  while (passed < bytes.size()) {
    if (free_ == 0) {
      const auto size = measure(wire::Bytes(bytes).subspan(passed));
      if (!size) return std::nullopt;
      free_ = *size;
      if (free_ == 0) break;
    }
    const size_t count = std::min<uint64_t>(free_, bytes.size() - passed);
    free_ -= count;
    passed += count;
  }
  held_ = wire::to_buffer(wire::Bytes(bytes).subspan(passed));
  bytes.resize(passed);
  return bytes;
}

std::optional<uint64_t> FrameGate::measure(wire::Bytes rest) {
  wire::Reader reader(rest);
  const auto taken = [&] { return rest.size() - reader.rest().size(); };
  const uint64_t type = reader.varint();
  if (!has_type_) {
    has_type_ = reader.ok();
    return !has_type_ ? 0 : type == kControlStream ? taken() : UINT64_MAX;
  }

  const uint64_t length = reader.varint();
  const uint64_t whole = taken() + length;
  if (length > 0 && (type == kGoaway || type == kMaxPushId || type == kPriorityUpdate)) {
    reader.varint();
    if (reader.ok() && taken() < whole) {
      if (type != kPriorityUpdate) return std::nullopt;
      reader.u8();
    }
  }
  return reader.ok() ? whole : 0;
}

}  // namespace quicedge::http

// Mends the fields of a mutated frame that a fuzzer would never hit upon.
#pragma once

#include "tests/unit/dataplane/frames.h"

namespace quicedge::fuzz {

enum Repair : uint8_t { kLengths = 1, kIpChecksum = 2, kTransportChecksum = 4, kChecksums = 6 };

inline wire::Buffer repaired(wire::Bytes original, uint8_t repairs) {
  using namespace dataplane::test;
  wire::Buffer frame = wire::to_buffer(original);
  const auto get = [&](size_t at) -> size_t { return frame[at] << 8 | frame[at + 1]; };
  const auto put_length = [&](size_t at, size_t value) {
    if ((repairs & kLengths) == 0) return;
    frame[at] = value >> 8;
    frame[at + 1] = value;
  };
  if (frame.size() < 38) return frame;
  const size_t ip = get(12) == 0x8100 ? 18 : 14;
  const bool v4 = get(ip - 2) == 0x0800;
  const size_t body = ip + (v4 ? 4 * (frame[ip] & 15) : 40);
  if ((!v4 && get(ip - 2) != 0x86dd) || body < ip + 20 || body > frame.size()) return frame;

  const size_t length_at = ip + (v4 ? 2 : 4);
  const size_t counted_from = v4 ? ip : body;
  put_length(length_at, frame.size() - counted_from);
  const wire::MutableBytes all(frame);
  if (v4 && (repairs & kIpChecksum) != 0) set_checksum(all.subspan(ip, body - ip), 10);
  size_t end = counted_from + get(length_at);
  if (end < body + 8 || end > frame.size()) return frame;

  const uint8_t protocol = frame[ip + (v4 ? 9 : 6)];
  if (protocol == 17) {
    put_length(body + 4, end - body);
    end = std::clamp(body + get(body + 4), body + 8, end);
  }
  if ((repairs & kTransportChecksum) == 0) return frame;
  wire::Buffer pseudo = wire::to_buffer(all.subspan(ip + (v4 ? 12 : 8), v4 ? 8 : 32));
  append16(pseudo, {protocol, end - body});
  set_checksum(all.subspan(body, end - body), protocol == 17 ? 6 : 2,
               protocol == 1 ? wire::Buffer{} : pseudo);
  if (protocol == 17 && get(body + 6) == 0) frame[body + 6] = frame[body + 7] = 0xff;
  return frame;
}

}  // namespace quicedge::fuzz

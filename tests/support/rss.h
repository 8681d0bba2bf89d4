#pragma once

#include "dataplane/frame/rss.h"

namespace quicedge::testing {

// What most NICs start with: the key of Microsoft's RSS specification, and the queues in turn.
inline dataplane::Rss::Settings usual_rss(unsigned queues) {
  dataplane::Rss::Settings settings{
      *wire::from_hex("6d5a56da255b0ec24167253d43a38fb0d0ca2bcbae7b30b477cb2da38030f20c"
                      "6a42b73bbeac01fa")};
  for (unsigned i = 0; i < 128; ++i) settings.table.push_back(i % queues);
  return settings;
}

// As that specification has it, a bit at a time.
inline uint32_t toeplitz(wire::Bytes key, const wire::Endpoint& from, const wire::Endpoint& to) {
  wire::Buffer input;
  for (const wire::Endpoint* end : {&from, &to}) {
    for (const uint8_t byte : end->address.bytes()) input.push_back(byte);
  }
  for (const uint16_t port : {from.port, to.port}) {
    input.push_back(port >> 8);
    input.push_back(port & 0xff);
  }
  const auto bit = [](wire::Bytes bytes, size_t place) {
    return bytes[place / 8] >> (7 - place % 8) & 1;
  };
  uint32_t hash = 0;
  uint32_t window = key[0] << 24 | key[1] << 16 | key[2] << 8 | key[3];
  for (size_t place = 0; place < 8 * input.size(); ++place) {
    if (bit(input, place) != 0) hash ^= window;
    window = window << 1 | bit(key, place + 32);
  }
  return hash;
}

inline unsigned usual_queue(const wire::Endpoint& from, const wire::Endpoint& to, unsigned queues) {
  static const wire::Buffer key = usual_rss(1).key;
  return toeplitz(key, from, to) % 128 % queues;
}

}  // namespace quicedge::testing

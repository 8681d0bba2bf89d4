// Frames for tests and benchmarks, built with none of the product's frame code.
#pragma once

#include "dataplane/frame/simd_targets.h"

#include <hwy/targets.h>

#include "dataplane/frame/parser.h"

namespace quicedge::dataplane::test {

inline constexpr wire::MacAddress kOurMac = {2, 0, 0, 0, 0, 0x10};
inline constexpr wire::MacAddress kPeerMac = {2, 0, 0, 0, 0, 0x01};

inline wire::Endpoint endpoint(std::string_view text) {
  return wire::Endpoint::parse(text).value();
}

inline std::vector<wire::Endpoint> listeners() {
  return {endpoint("192.0.2.10:443"), endpoint("[2001:db8::10]:443")};
}

inline void append(wire::Buffer& out, wire::Bytes bytes) {
  for (const uint8_t byte : bytes) out.push_back(byte);
}

inline void append16(wire::Buffer& out, std::initializer_list<size_t> values) {
  for (const size_t value : values) {
    out.push_back(static_cast<uint8_t>(value >> 8));
    out.push_back(static_cast<uint8_t>(value));
  }
}

// Sums `prefix` and `bytes`, a byte at a time, into the field at `field` of the latter.
inline void set_checksum(wire::MutableBytes bytes, size_t field, wire::Buffer prefix = {}) {
  bytes[field] = bytes[field + 1] = 0;
  append(prefix, bytes);
  uint32_t sum = 0;
  for (size_t i = 0; i < prefix.size(); ++i) sum += i % 2 == 0 ? prefix[i] << 8 : prefix[i];
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  bytes[field] = static_cast<uint8_t>(~sum >> 8);
  bytes[field + 1] = static_cast<uint8_t>(~sum);
}

struct Frame {
  wire::Endpoint from = endpoint("192.0.2.1:50000");
  wire::Endpoint to = endpoint("192.0.2.10:443");
  wire::MacAddress from_mac = kPeerMac;
  wire::MacAddress to_mac = kOurMac;
  std::optional<uint16_t> vlan;
  uint8_t protocol = 17;
  uint8_t ecn = 0;
  uint8_t hop_limit = 64;
  uint16_t fragment = 0x4000;
  size_t option_words = 0;
  wire::Buffer payload = wire::Buffer(40, 0x40);  // of UDP; for other protocols, of IP

  static Frame v6() {
    return {.from = endpoint("[2001:db8::1]:50000"), .to = endpoint("[2001:db8::10]:443")};
  }

  Frame reversed() const {
    Frame reply = *this;
    std::swap(reply.from, reply.to);
    std::swap(reply.from_mac, reply.to_mac);
    reply.option_words = 0;
    return reply;
  }

  wire::Buffer ethernet(uint16_t type) const {
    wire::Buffer out;
    append(out, to_mac);
    append(out, from_mac);
    if (vlan) append16(out, {0x8100, *vlan});
    append16(out, {type});
    return out;
  }

  wire::Buffer transport() const {
    wire::Buffer out;
    if (protocol == 17) append16(out, {from.port, to.port, 8 + payload.size(), 0});
    append(out, payload);
    wire::Buffer pseudo;
    append(pseudo, from.address.bytes());
    append(pseudo, to.address.bytes());
    append16(pseudo, {protocol, out.size()});
    if (protocol == 17) {
      set_checksum(out, 6, pseudo);
      if (out[6] == 0 && out[7] == 0) out[6] = out[7] = 0xff;
    } else if (out.size() >= 4 && (protocol == 1 || protocol == 58)) {
      set_checksum(out, 2, protocol == 1 ? wire::Buffer{} : pseudo);
    }
    return out;
  }

  wire::Buffer bytes() const {
    const bool v4 = to.address.is_v4();
    const wire::Buffer body = transport();
    wire::Buffer ip;
    if (v4) {
      append16(ip, {(0x45 + option_words) << 8 | ecn, 20 + 4 * option_words + body.size(), 0,
                    fragment, size_t{hop_limit} << 8 | protocol, 0});
    } else {
      append16(ip, {0x6000U | ecn << 4, 0, body.size(), size_t{protocol} << 8 | hop_limit});
    }
    append(ip, v4 ? from.address.bytes() : from.address.octets);
    append(ip, to.address.bytes());
    if (v4) {
      ip.resize(20 + 4 * option_words, 1);
      set_checksum(ip, 10);
    }
    wire::Buffer out = ethernet(v4 ? 0x0800 : 0x86dd);
    append(out, ip);
    append(out, body);
    return out;
  }

  wire::Buffer arp(uint16_t operation) const {
    wire::Buffer out = ethernet(0x0806);
    append16(out, {1, 0x0800, 0x0604, operation});
    append(out, from_mac);
    append(out, from.address.bytes());
    append(out, operation == 1 ? wire::MacAddress{} : to_mac);
    append(out, to.address.bytes());
    return out;
  }
};

inline wire::Buffer long_header(uint32_t version, uint8_t dcid_size, size_t size) {
  wire::Buffer out = {0xc0};
  append16(out, {version >> 16, version & 0xffff});
  out.push_back(dcid_size);
  out.resize(size);
  return out;
}

// What a router sends back, quoting 100 bytes.
inline Frame too_big(const Frame& sent, size_t mtu) {
  const bool v4 = sent.to.address.is_v4();
  Frame message = sent.reversed();
  message.from = endpoint(v4 ? "198.51.100.1:0" : "[2001:db8:1::1]:0");
  message.protocol = v4 ? 1 : 58;
  message.payload.clear();
  append16(message.payload, {v4 ? 0x0304U : 0x0200U, 0, 0, mtu});
  append(message.payload, wire::Bytes(sent.bytes()).subspan(14, 100));
  return message;
}

// Of version 1 if it has 24 bytes.
inline wire::Buffer mld_query(Frame frame, std::string_view group, size_t size = 28) {
  frame.from = endpoint("[fe80::1]:0");
  frame.to = endpoint("[ff02::1]:0");
  frame.to_mac = {0x33, 0x33, 0, 0, 0, 1};
  frame.hop_limit = 1;
  frame.protocol = 58;
  frame.payload = {130, 0, 0, 0, 0, 100, 0, 0};
  append(frame.payload, wire::IpAddress::parse(group).value().octets);
  frame.payload.resize(size);
  const wire::Buffer message = frame.transport();
  frame.protocol = 0;
  frame.payload = {58, 0, 5, 2, 0, 0, 1, 0};  // a Router Alert
  append(frame.payload, message);
  return frame.bytes();
}

// Each vector parser that this machine can run.
inline std::vector<std::pair<std::string, BurstParser>> vector_parsers() {
  std::vector<std::pair<std::string, BurstParser>> parsers;
  for (const int64_t target : hwy::SupportedAndGeneratedTargets()) {
    hwy::SetSupportedTargetsForTest(target);
    const BurstParser parser = best_burst_parser();
    const bool known =
        std::ranges::any_of(parsers, [&](auto& one) { return one.second == parser; });
    if (parser != parse_burst_scalar && !known)
      parsers.emplace_back(hwy::TargetName(target), parser);
  }
  hwy::SetSupportedTargetsForTest(0);
  return parsers;
}

}  // namespace quicedge::dataplane::test

#include <gtest/gtest.h>

#include <random>

#include "wire/access_list.h"
#include "wire/header.h"
#include "wire/host_name.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::wire {
namespace {

Buffer hex(std::string_view text) {
  return from_hex(text).value();
}

TEST(Varint, ReadsAndWritesTheExamplesOfRfc9000) {
  const std::pair<const char*, uint64_t> examples[] = {{"c2197c5eff14e88c", 151288809941952652},
                                                       {"9d7f3e7d", 494878333},
                                                       {"7bbd", 15293},
                                                       {"25", 37}};
  for (const auto& [text, value] : examples) {
    const Buffer encoded = hex(text);
    Reader reader(encoded);
    EXPECT_EQ(reader.varint(), value);
    EXPECT_TRUE(reader.finished());

    std::array<uint8_t, 8> space{};
    Writer writer(space);
    writer.varint(value);
    EXPECT_EQ(to_hex(writer.written()), text);
  }
}

TEST(Reader, StaysFailedAfterAReadPastTheEnd) {
  const Buffer bytes = hex("bf0102");
  Reader reader(bytes);
  EXPECT_EQ(reader.varint(), 0U);
  EXPECT_EQ(reader.u8(), 0);
  EXPECT_FALSE(reader.ok());
}

TEST(Writer, WritesNothingOnceAFieldDidNotFit) {
  std::array<uint8_t, 3> space{};
  Writer writer(space);
  writer.u32(0xffffffff);
  writer.u8(1);
  EXPECT_FALSE(writer.ok());
  EXPECT_EQ(to_hex(space), "000000");
}

TEST(Hex, RefusesAnythingButPairsOfDigits) {
  for (const char* text : {"a", "0g", "-1", " 1", "0x"}) EXPECT_FALSE(from_hex(text)) << text;
  EXPECT_EQ(hex("aB"), Buffer{0xab});
}

TEST(Printable, EscapesTerminalControlCharacters) {
  EXPECT_EQ(printable("a\x1b[2J\n\\\xff"), "a\\x1b[2J\\x0a\\x5c\\xff");
}

TEST(Endpoint, RoundTripsThroughTextAndSockaddr) {
  for (const char* text : {"192.0.2.1:443", "[2001:db8::1]:65535"}) {
    sockaddr_storage storage{};
    auto& address = reinterpret_cast<sockaddr&>(storage);
    Endpoint::parse(text).value().to_sockaddr(address);
    EXPECT_EQ(Endpoint::from(address).to_string(), text);
  }
}

TEST(Endpoint, RefusesAmbiguousText) {
  for (const char* text : {"", "192.0.2.1", "192.0.2.1:", "192.0.2.1:65536", "192.0.2.1:4x",
                           "2001:db8::1:443", "[192.0.2.1]:443", "example.com:443"}) {
    EXPECT_FALSE(Endpoint::parse(text)) << text;
  }
}

TEST(IpAddress, KeepsOnlyItsPrefix) {
  EXPECT_EQ(IpAddress::parse("192.0.2.255")->prefix(25).to_string(), "192.0.2.128");
  EXPECT_EQ(IpAddress::parse("2001:db8:1:2ff::1")->prefix(56).to_string(), "2001:db8:1:200::");
}

TEST(IpAddress, RecognizesInvalidSourceAddresses) {
  for (const char* text :
       {"0.1.2.3", "127.0.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "ff02::1"}) {
    EXPECT_FALSE(IpAddress::parse(text)->can_be_a_peer()) << text;
  }
  for (const char* text : {"10.0.0.1", "223.255.255.1", "fe80::1", "2001:db8::1"}) {
    EXPECT_TRUE(IpAddress::parse(text)->can_be_a_peer()) << text;
  }
}

TEST(HostName, IsLowercasedAndStrippedOfPortAndTrailingDot) {
  EXPECT_EQ(canonical_host("Example.COM.:443"), "example.com");
  EXPECT_EQ(canonical_host("[2001:DB8::1]"), "[2001:db8::1]");
  EXPECT_EQ(canonical_host("[2001:db8::1]:8"), "[2001:db8::1]");
}

TEST(Version, IsParsedFromEverySupportedSpelling) {
  for (const char* text : {"v2", "V2", "2", "0x6b3343cf", "0X6B3343CF"}) {
    EXPECT_EQ(parse_version(text), Version::v2) << text;
  }
  for (const char* text : {"", "v", "v3", "0x", "0x100000000"}) EXPECT_FALSE(parse_version(text));
}

TEST(Version, IsCompatibleOnlyWhereTheTableSaysSo) {
  const VersionSpec& v1 = *find_version(Version::v1);
  EXPECT_TRUE(is_compatible(v1, Version::v2));
  EXPECT_TRUE(is_compatible(*find_version(Version::v2), Version::v1));
  EXPECT_FALSE(is_compatible(v1, Version{0x709a50c4}));
  EXPECT_FALSE(is_compatible(v1, Version::negotiation));
}

TEST(LongPacket, HasEachVersionsOwnTypeBits) {
  const Buffer v1 = hex("d000000001000001aa"), v2 = hex("d06b3343cf00000001aa");
  EXPECT_EQ(read_long_packet(v1)->type, PacketType::zero_rtt);
  EXPECT_EQ(read_long_packet(v2)->type, PacketType::initial);
}

TEST(LongPacket, EndsWhereItsLengthSaysAndFailsAtEveryTruncation) {
  const Buffer datagram = hex("c00000000102aabb01cc0177031122339999");
  const LongPacket packet = read_long_packet(datagram).value();
  EXPECT_EQ(to_hex(packet.token), "77");
  EXPECT_EQ(to_hex(packet.bytes.subspan(packet.number_offset)), "112233");
  for (size_t size = 0; size < packet.bytes.size(); ++size) {
    EXPECT_FALSE(read_long_packet(Bytes(datagram).first(size))) << size;
  }
}

TEST(LongPacket, RefusesAnIdOver20BytesThatTheInvariantsAllow) {
  const Buffer datagram = hex("c00000000115" + std::string(42, 'a') + "000000");
  EXPECT_TRUE(read_invariants(datagram));
  EXPECT_FALSE(read_long_packet(datagram));
}

TEST(PrefixSet, AgreesWithLookingAtEveryPrefix) {
  std::mt19937 random(1);
  const auto address = [&] {
    Buffer bytes(random() % 2 == 0 ? 4 : 16);
    for (uint8_t& byte : bytes) byte = std::array{0, 1, 128, 255}[random() % 4];
    return IpAddress::from(bytes);
  };
  size_t found = 0;
  for (int round = 0; round < 200; ++round) {
    std::vector<Prefix> prefixes;
    while (prefixes.size() < 12) {
      const IpAddress network = address();
      const unsigned bits = random() % (network.bytes().size() * 8 + 1);
      prefixes.push_back({network.prefix(bits), bits});
    }
    const PrefixSet set(prefixes);
    for (int i = 0; i < 50; ++i) {
      const IpAddress client = i < 12 ? prefixes[i].network : address();
      const bool listed =
          std::ranges::any_of(prefixes, [&](auto& each) { return each.contains(client); });
      ASSERT_EQ(set.contains(client), listed) << client.to_string();
      found += listed;
    }
  }
  EXPECT_TRUE(found > 2400 && found < 9000) << found;
}

}  // namespace
}  // namespace quicedge::wire

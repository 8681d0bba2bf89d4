#include "tests/unit/dataplane/frames.h"

#include <gtest/gtest.h>
#include <sys/mman.h>

#include <map>
#include <random>

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"
#include "dataplane/frame/icmp.h"
#include "dataplane/frame/link_responder.h"
#include "tests/support/rss.h"

namespace quicedge::dataplane::test {
namespace {

using wire::Buffer;
using wire::Drop;

// Pages that each lie between two guard pages.
class GuardedPages {
 public:
  GuardedPages() : base_(static_cast<uint8_t*>(mmap(nullptr, kSize, PROT_NONE, kFlags, -1, 0))) {
    for (size_t i = 0; i < kBurst; ++i) mprotect(page(i), kPage, PROT_READ | PROT_WRITE);
  }
  GuardedPages(const GuardedPages&) = delete;
  GuardedPages& operator=(const GuardedPages&) = delete;
  ~GuardedPages() { munmap(base_, kSize); }

  wire::MutableBytes place(size_t slot, wire::Bytes frame, bool at_end, size_t spare = 0) {
    uint8_t* start = page(slot) + (at_end ? kPage - frame.size() - spare : 0);
    std::ranges::copy(frame, start);
    return {start, frame.size()};
  }

 private:
  static constexpr size_t kPage = 4096;
  static constexpr size_t kSize = (2 * kBurst + 1) * kPage;
  static constexpr int kFlags = MAP_PRIVATE | MAP_ANONYMOUS;
  uint8_t* page(size_t slot) { return base_ + (2 * slot + 1) * kPage; }
  uint8_t* base_;
};

Buffer with(Buffer frame, size_t offset, uint8_t value) {
  frame.at(offset) = value;
  return frame;
}

Frame changed(Frame frame, const std::function<void(Frame&)>& change) {
  change(frame);
  return frame;
}

Frame solicitation(std::string_view source, std::string_view target) {
  const wire::IpAddress wanted = wire::IpAddress::parse(target).value();
  Frame frame{.from = {*wire::IpAddress::parse(source)},
              .to = endpoint("[ff02::1:ff00:10]:0"),
              .to_mac = {0x33, 0x33, 0xff, 0, 0, 0x10},
              .protocol = 58,
              .hop_limit = 255,
              .payload = {135, 0, 0, 0, 0, 0, 0, 0}};
  append(frame.payload, wanted.octets);
  return frame;
}

Frame echo(Frame frame) {
  const bool v4 = frame.to.address.is_v4();
  frame.protocol = v4 ? 1 : 58;
  frame.payload.assign(65, 'e');
  frame.payload[0] = v4 ? 8 : 128;
  frame.payload[1] = 0;
  return frame;
}

TEST(Parser, EveryParserGivesEachKindOfFrameItsClass) {
  using enum FrameClass;
  const Buffer good = Frame{}.bytes();
  const Buffer good6 = Frame::v6().bytes();
  const auto v6 = [](const std::function<void(Frame&)>& change) {
    return changed(Frame::v6(), change).bytes();
  };
  const std::vector<std::tuple<const char*, Buffer, ParsedFrame>> cases = {
      {"IPv4", good, {short_header, 42, 40}},
      {"IPv6", good6, {short_header, 62, 40}},
      {"tagged", Frame{.vlan = 7}.bytes(), {short_header, 46, 40}},
      {"IPv4 options", Frame{.option_words = 10}.bytes(), {short_header, 82, 40}},
      {"unfinished UDP checksum", with(good, 40, 0x55), {short_header, 42, 40}},
      {"UDP shorter than IP", with(good, 39, 9), {short_header, 42, 1}},
      {"v1", Frame{.payload = test::long_header(1, 8, 1200)}.bytes(), {long_header, 42, 1200}},
      {"v2", Frame{.payload = test::long_header(0x6b3343cf, 8, 99)}.bytes(), {long_header, 42, 99}},
      {"unknown version, longest ID",
       Frame{.payload = test::long_header(0x1a2a3a4a, 255, 262)}.bytes(),
       {unknown_version, 42, 262}},
      {"ID past the end",
       Frame{.payload = test::long_header(1, 255, 261)}.bytes(),
       {malformed_packet}},
      {"empty datagram", Frame{.payload = {}}.bytes(), {malformed_packet}},
      {"other port", Frame{.to = endpoint("192.0.2.10:444")}.bytes(), {other_port, 42, 40}},
      {"other address", Frame{.to = endpoint("192.0.2.11:443")}.bytes(), {other_address}},
      {"other IPv6 address", with(good6, 53, 0x11), {other_address}},
      {"other MAC", with(good, 5, 0x11), {other_address}},
      {"multicast MAC", with(good, 0, 3), {other_address}},
      {"first fragment", Frame{.fragment = 0x2000}.bytes(), {fragment}},
      {"last fragment", Frame{.fragment = 0x0001}.bytes(), {fragment}},
      {"IPv6 fragment", v6([](Frame& f) { f.protocol = 44; }), {fragment}},
      {"TCP", Frame{.protocol = 6}.bytes(), {other_protocol}},
      {"LLDP", with(good, 12, 0x88), {other_protocol}},
      {"header checksum", with(good, 22, 63), {bad_checksum}},
      {"IP longer than the frame", Buffer(good.begin(), good.end() - 1), {malformed_frame}},
      {"IPv6 longer than the frame", with(good6, 19, 49), {malformed_frame}},
      {"UDP longer than IP", with(good, 39, 49), {malformed_frame}},
      {"UDP shorter than its header", with(good, 39, 7), {malformed_frame}},
      {"from multicast", Frame{.from = endpoint("224.0.0.1:9")}.bytes(), {impossible_source}},
      {"from loopback", Frame{.from = endpoint("127.0.0.1:9")}.bytes(), {impossible_source}},
      {"from port 0", Frame{.from = endpoint("192.0.2.1:0")}.bytes(), {impossible_source}},
      {"from mapped IPv4", v6([](Frame& f) { f.from = Frame{}.from; }), {impossible_source}},
      {"ARP", Frame{}.arp(1), {link}},
      {"echo", echo({}).bytes(), {link}},
      {"solicitation", solicitation("2001:db8::1", "2001:db8::10").bytes(), {link}},
  };
  auto parsers = vector_parsers();
  parsers.emplace_back("scalar", parse_burst_scalar);
  const LocalAddresses local(kOurMac, listeners());
  for (const auto& [name, parser] : parsers) {
    FrameBurst burst;
    for (const auto& one : cases) burst.add(std::get<Buffer>(one));
    while (burst.count < kBurst) burst.add(good);
    parser(local, burst);
    for (size_t i = 0; i < cases.size(); ++i) {
      EXPECT_EQ(burst.parsed[i], std::get<ParsedFrame>(cases[i]))
          << name << ": " << get<0>(cases[i]);
    }
  }
}

// Valid frames of every kind, then mutated in the fields that parsers read.
class Generator {
 public:
  explicit Generator(unsigned seed) : random_(seed) {}

  size_t below(size_t limit) { return random_() % limit; }
  bool one_in(size_t odds) { return below(odds) == 0; }

  Buffer next() {
    Frame frame = one_in(2) ? Frame{} : Frame::v6();
    if (one_in(4)) frame.vlan = below(65536);
    if (one_in(4)) frame.to.port += below(3);
    if (one_in(4)) frame.to.address.octets[15] += below(3);
    if (one_in(16)) frame.from.port = 0;
    if (one_in(16)) frame.from.address.octets[frame.to.address.is_v4() ? 12 : 0] = edge_byte();
    if (one_in(32)) frame.from.address = {{0, 0, 0, 0, 0, 0, 0, edge_byte(), edge_byte()}};
    if (frame.to.address.is_v4() && !frame.from.address.is_v4()) frame.from = Frame{}.from;
    if (one_in(16)) frame.option_words = below(11);
    if (one_in(16)) frame.fragment = 1 << below(16);
    if (one_in(16)) frame.protocol = std::array<uint8_t, 5>{0, 1, 6, 44, 58}[below(5)];
    const uint32_t version = std::array<uint32_t, 4>{0, 1, 0x6b3343cf, 0x1a2a3a4a}[below(4)];
    frame.payload = long_header(version, one_in(8) ? edge_byte() : below(40), 1 + below(80));
    if (one_in(2)) frame.payload[0] = 0x40;
    if (one_in(16)) frame = echo(frame);
    if (one_in(32)) frame = solicitation("2001:db8::1", "2001:db8::10");

    Buffer bytes = one_in(32) ? Frame{.vlan = frame.vlan}.arp(1) : frame.bytes();
    while (one_in(3)) bytes[below(std::min<size_t>(bytes.size(), 76))] = edge_byte();
    const size_t ip = frame.vlan ? 18 : 14;
    if (frame.to.address.is_v4() && bytes.size() >= ip + 20 && one_in(2))
      set_checksum(std::span(bytes).subspan(ip, 20), 10);
    if (one_in(8)) bytes.resize(below(bytes.size() + 40));
    return bytes;
  }

 private:
  uint8_t edge_byte() {
    constexpr std::array<uint8_t, 10> kEdges = {0, 1, 7, 8, 0x45, 127, 0x81, 223, 224, 255};
    return one_in(2) ? kEdges[below(kEdges.size())] : below(256);
  }

  std::mt19937 random_;
};

TEST(Parser, VectorParsersEqualTheScalarOneAndNoneReadsPastAFrame) {
  const auto parsers = vector_parsers();
  ASSERT_FALSE(parsers.empty());
  std::vector<wire::Endpoint> several = listeners();
  for (const char* more : {"192.0.2.10:444", "192.0.2.11:445", "[2001:db8::11]:444"})
    several.push_back(endpoint(more));
  const LocalAddresses local(kOurMac, several);
  const LinkResponder responder(kOurMac, {several[0].address, several[1].address});

  GuardedPages pages;
  std::map<FrameClass, size_t> seen;
  for (unsigned seed = 0; seed < 4000; ++seed) {
    Generator generator(seed);
    FrameBurst reference;
    for (size_t i = 0, count = std::min(generator.below(100), kBurst); i < count; ++i)
      reference.add(pages.place(i, generator.next(), !generator.one_in(4)));
    const FrameBurst unparsed = reference;
    parse_burst_scalar(local, reference);

    for (const auto& [name, parser] : parsers) {
      FrameBurst burst = unparsed;
      parser(local, burst);
      for (size_t i = 0; i < burst.count; ++i) {
        ASSERT_EQ(burst.parsed[i], reference.parsed[i])
            << name << ", seed " << seed << ": " << wire::to_hex({burst.data[i], burst.size[i]});
      }
    }
    for (size_t i = 0; i < reference.count; ++i) {
      const ParsedFrame parsed = reference.parsed[i];
      ++seen[parsed.kind];
      ASSERT_LE(parsed.payload_offset + parsed.payload_size, reference.size[i]);
      if (parsed.kind != FrameClass::link) continue;
      const Buffer frame = wire::to_buffer({reference.data[i], reference.size[i]});
      const auto answer = responder.answer(pages.place(i, frame, true, LinkResponder::kGrowth));
      if (const size_t* size = std::get_if<size_t>(&answer)) {
        ASSERT_LE(*size, frame.size() + LinkResponder::kGrowth);
      }
    }
  }
  ASSERT_EQ(seen.size(), static_cast<size_t>(FrameClass::impossible_source) + 1);
  for (const auto& [kind, count] : seen) EXPECT_GT(count, 500) << static_cast<int>(kind);
}

TEST(Builder, AReplySwapsTheSourceAndDestinationOfTheReceivedFrame) {
  const LocalAddresses local(kOurMac, listeners());
  for (size_t size = 1; size < 1452; size += size < 200 ? 1 : 125) {
    Frame frame = size % 3 == 0 ? Frame::v6() : Frame{.option_words = size % 2};
    if (size % 5 == 0) frame.vlan = 0xa123;
    frame.ecn = size % 4;
    frame.payload.resize(size);
    for (size_t i = 1; i < size; ++i) frame.payload[i] = static_cast<uint8_t>(255 - i * size % 7);

    Buffer bytes = frame.bytes();
    const ParsedFrame parsed = parse_frame(local, bytes);
    Arrival arrival;
    read_arrival(bytes.data(), parsed, arrival);
    EXPECT_EQ(arrival.path.remote, frame.from);
    EXPECT_EQ(arrival.path.local, frame.to);
    EXPECT_TRUE(wire::equal(arrival.payload, frame.payload));

    const auto reply = std::span(bytes).subspan(parsed.payload_offset - header_size(arrival.path));
    write_datagram_headers(reply, kOurMac, arrival.path, arrival.ecn, UdpChecksum::software);
    ASSERT_EQ(wire::to_hex(reply), wire::to_hex(frame.reversed().bytes()));

    // What a NIC does: sum the datagram, with what it finds in the checksum field.
    write_datagram_headers(reply, kOurMac, arrival.path, arrival.ecn, UdpChecksum::device);
    const auto udp = reply.last(8 + size);
    set_checksum(udp, 6, {udp[6], udp[7]});
    ASSERT_EQ(wire::to_hex(reply), wire::to_hex(frame.reversed().bytes()));
  }
}

TEST(Builder, AChecksumOfZeroIsSentAsAllOnes) {
  Frame frame{.payload = {0, 0}};
  Buffer bytes = frame.bytes();
  frame.payload = {bytes[40], bytes[41]};
  bytes = frame.bytes();
  write_datagram_headers(bytes, kPeerMac, {frame.from, frame.to, {kOurMac}}, {},
                         UdpChecksum::software);
  EXPECT_EQ(load16(&bytes[40]), 0xffff);
}

TEST(Checksum, EveryKernelSumsEverySizeAndDoesNotOverflow) {
  Buffer bytes(1600);
  std::ranges::generate(bytes, std::minstd_rand());
  for (const int64_t target : hwy::SupportedAndGeneratedTargets()) {
    hwy::SetSupportedTargetsForTest(target);
    EXPECT_EQ(fold(sum_words(Buffer(65534, 0xff))), 0xffff) << hwy::TargetName(target);
    for (size_t size = 2; size < 1500; ++size) {
      const auto part = std::span(bytes).subspan(size % 67, size);
      set_checksum(part, 0);
      EXPECT_EQ(fold(sum_words(part)), 0xffff) << hwy::TargetName(target) << ", " << size;
    }
  }
  hwy::SetSupportedTargetsForTest(0);
}

// The tests above take whatever kernels there are, and would pass with the widest missing.
TEST(Parser, TheWidestVectorsOfThisCpuAreAmongThoseTested) {
#ifdef __x86_64__
  const bool has_avx512 = __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  const char* widest = has_avx512 ? "AVX3" : __builtin_cpu_supports("avx2") ? "AVX2" : "S";
#else
  const char* widest = "N";  // Highway's versions write "Neon" or "NEON"
#endif
  const std::string name = vector_parsers().at(0).first;
  RecordProperty("widest", name);
  EXPECT_TRUE(name.starts_with(widest)) << name;
}

// From "Verifying the RSS Hash Calculation", in Microsoft's documentation for drivers.
TEST(Rss, GivesThePublishedHashes) {
  const Rss::Settings settings = quicedge::testing::usual_rss(8);
  const Rss rss(settings);
  for (const auto& [from, to, hash] :
       {std::tuple{"66.9.149.187:2794", "161.142.100.80:1766", 0x51ccc178U},
        {"199.92.111.2:14230", "65.69.140.83:4739", 0xc626b0eaU},
        {"[3ffe:2501:200:1fff::7]:2794", "[3ffe:2501:200:3::1]:1766", 0x40207d3dU},
        {"[3ffe:501:8::260:97ff:fe40:efab]:14230", "[ff02::1]:4739", 0xdde51bbfU}}) {
    EXPECT_EQ(rss.hash_of({endpoint(to), endpoint(from)}), hash);
    EXPECT_EQ(rss.queue_of({endpoint(to), endpoint(from)}), hash % 8);
    EXPECT_EQ(quicedge::testing::toeplitz(settings.key, endpoint(from), endpoint(to)), hash);
  }
}

TEST(Rss, IsNotPredictedUnlessPortsCanReachEveryQueue) {
  const auto is_predicted = [](const std::function<void(Rss::Settings&)>& change) {
    Rss::Settings settings = quicedge::testing::usual_rss(4);
    change(settings);
    return Rss::of(settings, 4) != nullptr;
  };
  EXPECT_TRUE(is_predicted([](Rss::Settings&) {}));
  EXPECT_FALSE(is_predicted([](Rss::Settings& s) { s.key.assign(40, 0); }));
  EXPECT_FALSE(is_predicted([](Rss::Settings& s) { s.key.pop_back(); }));
  EXPECT_FALSE(is_predicted([](Rss::Settings& s) { s.table.clear(); }));
  EXPECT_FALSE(is_predicted([](Rss::Settings& s) { s.table.pop_back(); }));
  EXPECT_FALSE(is_predicted([](Rss::Settings& s) { s.table[0] = 4; }));
  EXPECT_FALSE(is_predicted([](Rss::Settings& s) { std::ranges::replace(s.table, 3U, 0U); }));
}

TEST(TooBig, IsReadOnlyIfItIsAboutOurOwnDatagramAndMakesItSmaller) {
  for (Frame sent : {Frame{}.reversed(), Frame::v6().reversed()}) {
    sent.payload.assign(1400, 0x41);
    const size_t headers = sent.bytes().size() - 14 - 1400;
    const Buffer frame = too_big(sent, 1300).bytes();
    const auto report = read_icmp_error(frame);
    ASSERT_TRUE(report);
    EXPECT_EQ(report->path, (wire::Path{sent.from, sent.to}));
    EXPECT_EQ(report->max_payload, 1300 - headers);
    EXPECT_TRUE(wire::equal(report->quoted, Buffer(100 - headers, 0x41)));

    const auto is_read = [&](const std::function<void(Frame&)>& change) {
      return read_icmp_error(changed(too_big(sent, 1300), change).bytes()).has_value();
    };
    EXPECT_FALSE(read_icmp_error(with(frame, frame.size() - 1, 0)));
    EXPECT_FALSE(read_icmp_error(too_big(sent, 1400 + headers).bytes()));
    EXPECT_FALSE(read_icmp_error(too_big(sent, 0).bytes()));
    EXPECT_FALSE(is_read([&](Frame& f) { f.payload.resize(8 + headers - 1); }));
    EXPECT_FALSE(is_read([](Frame& f) { f.payload[0] = 12; }));
    EXPECT_FALSE(is_read([](Frame& f) { ++f.to.address.octets[15]; }));
    sent.protocol = 6;
    EXPECT_FALSE(read_icmp_error(too_big(sent, 1300).bytes()));
  }
}

// The reply in hex, or the name of the reason for none.
std::string answer(Buffer frame) {
  const LinkResponder responder(kOurMac, {listeners()[0].address, listeners()[1].address});
  EXPECT_EQ(parse_frame({kOurMac, listeners()}, frame).kind, FrameClass::link);
  const size_t size = frame.size();
  frame.resize(size + LinkResponder::kGrowth);
  const LinkResponder::Answer result = responder.answer(std::span(frame).first(size));
  if (const Drop* drop = std::get_if<Drop>(&result)) return std::string(describe(*drop).name);
  return wire::to_hex(std::span(frame).first(std::get<size_t>(result)));
}

TEST(LinkResponder, AnswersArpForItsOwnAddressesOnTheSameVlan) {
  Frame request{.vlan = 12};
  const Buffer expected = request.reversed().arp(2);
  request.to_mac.fill(0xff);
  EXPECT_EQ(answer(request.arp(1)), wire::to_hex(expected));
  EXPECT_EQ(answer(request.arp(2)), "other_protocol");
  EXPECT_EQ(answer(Frame{.to = endpoint("192.0.2.11:0")}.arp(1)), "other_address");
  EXPECT_EQ(answer(with(request.arp(1), 6, 3)), "impossible_source");
  Buffer cut = request.arp(1);
  cut.pop_back();
  EXPECT_EQ(answer(cut), "malformed_frame");
}

TEST(LinkResponder, EchoesInBothFamilies) {
  for (const Frame& request : {echo({}), echo({.vlan = 3, .option_words = 2}), echo(Frame::v6())}) {
    Frame reply = request.reversed();
    reply.payload[0] = request.protocol == 1 ? 0 : 129;
    const Buffer bytes = request.bytes();
    EXPECT_EQ(answer(bytes), wire::to_hex(reply.bytes()));
    EXPECT_EQ(answer(with(bytes, bytes.size() - 1, 0)), "bad_checksum");
    EXPECT_EQ(answer(with(bytes, 0, 0xff)), "other_address");
    EXPECT_EQ(answer(changed(request, [&](Frame& f) { f.payload = reply.payload; }).bytes()),
              "other_protocol");
  }
  EXPECT_EQ(answer(echo({.from = endpoint("255.255.255.255:0")}).bytes()), "impossible_source");
}

TEST(LinkResponder, AdvertisesToANeighbourAndDefendsItsAddressAgainstAProbe) {
  Frame reply = solicitation("2001:db8::10", "2001:db8::10");
  reply.from_mac = kOurMac;
  reply.payload[0] = 136;
  append16(reply.payload, {0x0201});
  append(reply.payload, kOurMac);

  reply.to = endpoint("[fe80::1]:0");
  reply.to_mac = kPeerMac;
  reply.payload[4] = 0x60;
  EXPECT_EQ(answer(solicitation("fe80::1", "2001:db8::10").bytes()), wire::to_hex(reply.bytes()));

  reply.to = endpoint("[ff02::1]:0");
  reply.to_mac = {0x33, 0x33, 0, 0, 0, 1};
  reply.payload[4] = 0x20;
  EXPECT_EQ(answer(solicitation("::", "2001:db8::10").bytes()), wire::to_hex(reply.bytes()));
}

TEST(LinkResponder, IgnoresSolicitationsThatRfc4861CallsInvalid) {
  const auto mutated = [](const std::function<void(Frame&)>& change) {
    return answer(changed(solicitation("fe80::1", "2001:db8::10"), change).bytes());
  };
  EXPECT_EQ(mutated([](Frame& f) { f.hop_limit = 254; }), "malformed_frame");
  EXPECT_EQ(mutated([](Frame& f) { f.payload[1] = 1; }), "malformed_frame");
  EXPECT_EQ(mutated([](Frame& f) { f.payload.pop_back(); }), "malformed_frame");
  EXPECT_EQ(mutated([](Frame& f) { append16(f.payload, {0x0100, 0, 0, 0}); }), "malformed_frame");
  EXPECT_EQ(mutated([](Frame& f) { append16(f.payload, {0x0102, 0, 0, 0}); }), "malformed_frame");
  EXPECT_EQ(mutated([](Frame& f) { f.payload[9] = 2; }), "other_address");
}

TEST(Mld, AQueryIsReadOnlyIfRfc3810CallsItValid) {
  const Buffer query = mld_query({.vlan = 3}, "ff02::1:ff00:10");
  const auto read = read_mld_query(query);
  ASSERT_TRUE(read);
  EXPECT_EQ(read->group.to_string(), "ff02::1:ff00:10");
  EXPECT_EQ(read->vlan, 3);
  EXPECT_FALSE(read->is_version_1);
  EXPECT_TRUE(read_mld_query(mld_query({}, "::", 24)).value().is_version_1);
  EXPECT_FALSE(read_mld_query(with(query, 25, 2)));     // the hop limit
  EXPECT_FALSE(read_mld_query(with(query, 26, 0x20)));  // not from a link-local address
  EXPECT_FALSE(read_mld_query(with(query, query.size() - 1, 1)));
  for (size_t size = 0; size < query.size(); ++size) {
    EXPECT_FALSE(read_mld_query(Buffer(query.begin(), query.begin() + size)));
  }
}

TEST(Mld, EachGroupIsReportedOnceInFramesThatFit) {
  std::vector<wire::IpAddress> addresses = {listeners()[0].address};
  for (int i = 0; i < 140; ++i) {
    addresses.push_back(*wire::IpAddress::parse("2001:db8:" + std::to_string(i % 2) +
                                                "::" + std::to_string(i / 2)));
  }
  const std::vector<Buffer> all = write_mld_reports(kOurMac, addresses);
  ASSERT_EQ(all.size(), 2);
  EXPECT_EQ(load16(&all[0][68]) + load16(&all[1][68]), 70);
  EXPECT_LE(all[0].size(), 14 + 1280);

  const MldQuery one{true, *wire::IpAddress::parse("ff02::1:ff00:10")};
  const std::vector<Buffer> old = write_mld_reports(kOurMac, addresses, one);
  ASSERT_EQ(old.size(), 1);
  EXPECT_EQ(wire::to_hex(wire::Bytes(old[0]).first(6)), "3333ff000010");
  EXPECT_EQ(old[0][62], 131);
  EXPECT_TRUE(write_mld_reports(kOurMac, std::span(addresses).first(1)).empty());
}

}  // namespace
}  // namespace quicedge::dataplane::test

#include <random>

#include "tests/support/vectors.h"
#include "tests/unit/negotiation/edge.h"

namespace quicedge::testing {
namespace {

void expect_complete(const Verdict& verdict, const Buffer& message) {
  ASSERT_EQ(verdict.decision, Decision::accept) << verdict.reason;
  EXPECT_EQ(wire::to_buffer(*verdict.flight->reassembly.message()), message);
  EXPECT_EQ(verdict.flight->hello.server_name, "example.test");
}

TEST(FirstFlight, ThePublishedClientInitialsAreRead) {
  for (const VersionVectors& vectors : kVectors) {
    const Verdict verdict = Edge().send(hex(vectors.client_packet));
    EXPECT_EQ(verdict.flight->negotiated, vectors.version);
    EXPECT_EQ(verdict.flight->hello.server_name, "example.com");
    EXPECT_EQ(verdict.flight->hello.alpn, decltype(negotiation::ClientHello::alpn){"alpn"});
  }
}

TEST(FirstFlight, OfTwoToFiveDatagramsIsBufferedAndReassembledInEveryOrder) {
  for (const Version version : {Version::v1, Version::v2}) {
    for (size_t count = 2; count <= 5; ++count) {
      const Buffer message = Hello{.padding = 1100 * (count - 1)}.bytes();
      std::vector<Buffer> datagrams = Sender{version}.flight(message);
      ASSERT_EQ(datagrams.size(), count);
      const Buffer first = datagrams.front();
      std::ranges::sort(datagrams);
      Edge edge;
      do {
        const Verdict verdict = edge.send(datagrams);
        expect_complete(verdict, message);
        EXPECT_EQ(verdict.flight->datagrams.size(), count);
        EXPECT_EQ(verdict.flight->datagrams.front().payload, first);
      } while (std::ranges::next_permutation(datagrams).found);
      EXPECT_EQ(edge.listener.flights().bytes(), 0U);
    }
  }
}

TEST(FirstFlight, MayBeginWithAnyPacketNumberAndAnyFrame) {
  const Buffer message = Hello{}.bytes();
  const Buffer acks =
      hex("0205000100010103000000000102"
          "03");
  for (const auto& [number, size] : {std::pair{1U, 1}, {200U, 1}, {60000U, 2}, {0x7fffffffU, 4}}) {
    for (const Buffer& before : {Buffer{1}, Buffer(300), Buffer{0, 1, 0, 0, 1}, acks}) {
      Sender sender{.number = number, .number_size = static_cast<uint8_t>(size)};
      expect_complete(Edge().send(sender.initial(before + crypto_frame(message))), message);
    }
  }
}

TEST(FirstFlight, PacketNumbersMayWrapTheirShortEncoding) {
  const Buffer message = Hello{.padding = 3000}.bytes();
  expect_complete(Edge().send(Sender{.number = 255, .number_size = 1}.flight(message)), message);
}

TEST(FirstFlight, ZerosOrJunkMayFollowThePacket) {
  const Buffer message = Hello{}.bytes();
  for (const uint8_t filler : {0x00, 0xff, 0xc0}) {
    expect_complete(Edge().send(Sender{}.initial(crypto_frame(message), 0) + Buffer(1100, filler)),
                    message);
  }
}

TEST(FirstFlight, MaySpanInitialsCoalescedInOneDatagram) {
  const Buffer message = Hello{}.bytes();
  Sender sender;
  const Buffer first = sender.initial(crypto_frame(message, 50), 0) + sender.zero_rtt();
  expect_complete(Edge().send(first + sender.initial(crypto_frame(message, 0, 50))), message);
}

TEST(FirstFlight, TinyShuffledOverlappingFramesAreReassembled) {
  for (unsigned seed = 0; seed < 100; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    const Buffer message = Hello{.padding = 1 + random() % 1500}.bytes();
    std::vector<Buffer> frames;
    for (size_t at = 0; at < message.size();) {
      const size_t step = 1 + random() % 12;
      frames.push_back(crypto_frame(message, at, step + random() % 6) + Buffer(random() % 2, 1));
      at += step;
    }
    std::ranges::shuffle(frames, random);

    Edge edge;
    Sender sender;
    Verdict verdict;
    for (size_t next = 0; next < frames.size() && verdict.decision == Decision::incomplete;) {
      Buffer packet;
      while (next < frames.size() && packet.size() < 1100)
        packet = std::move(packet) + frames[next++];
      verdict = edge.send(sender.initial(packet));
    }
    expect_complete(verdict, message);
  }
}

TEST(FirstFlight, ALaterInitialWithTheServersIdKeepsTheKeysOfTheFirst) {
  const Buffer message = Hello{.padding = 1500}.bytes();
  for (const Buffer& servers_id : {Buffer(4, 0xaa), Buffer(8, 0xaa), Buffer(20, 0xaa)}) {
    Sender sender;
    const Buffer first = sender.initial(crypto_frame(message, 0, 1000));
    sender.header_dcid = servers_id;
    const Verdict verdict = Edge().send({first, sender.initial(crypto_frame(message, 1000))});
    expect_complete(verdict, message);
    EXPECT_EQ(wire::to_buffer(verdict.flight->dcid.bytes()), sender.dcid);
  }
}

TEST(FirstFlight, EarlyDataThatComesBeforeTheInitialIsHeldBehindIt) {
  const Buffer message = Hello{}.bytes();
  for (const Version version : {Version::v1, Version::v2}) {
    Sender sender{version};
    const Buffer initial = sender.initial(crypto_frame(message));
    const Verdict verdict = Edge().send({sender.zero_rtt(), sender.zero_rtt(), initial});
    expect_complete(verdict, message);
    ASSERT_EQ(verdict.flight->datagrams.size(), 3U);
    EXPECT_EQ(verdict.flight->datagrams[0].payload, initial);
  }
}

TEST(FirstFlight, TwoFromOnePortAreKeptSeparate) {
  const auto one = Sender{}.flight(Hello{.name = "one", .padding = 1500}.bytes());
  const auto two =
      Sender{.dcid = Buffer(8, 2)}.flight(Hello{.name = "two", .padding = 1500}.bytes());
  Edge edge;
  EXPECT_EQ(edge.send({one[0], two[1], one[1]}).flight->hello.server_name, "one");
  EXPECT_EQ(edge.send(two[0]).flight->hello.server_name, "two");
}

TEST(FirstFlight, SurvivesAForgedPacketBetweenItsDatagrams) {
  const Buffer message = Hello{.padding = 1500}.bytes();
  const auto datagrams = Sender{}.flight(message);
  Buffer forged = datagrams[1];
  forged.back() ^= 1;
  Edge edge;
  edge.send(datagrams[0]);
  EXPECT_EQ(edge.send(forged).decision, Decision::drop);
  EXPECT_EQ(edge.drops[Drop::undecryptable_initial], 1U);
  expect_complete(edge.send(datagrams[1]), message);
}

TEST(FirstFlight, WrongFramesCloseWithTheirCodes) {
  const Buffer message = Hello{}.bytes();
  const Buffer other = Hello{.name = "elsewhere.ex"}.bytes();
  const std::pair<Buffer, TransportError> cases[] = {
      {hex("0800"), TransportError::protocol_violation},
      {crypto_frame(message, 0, 130) + crypto_frame(other, 60), TransportError::protocol_violation},
      {hex("06007fff"), TransportError::frame_encoding_error},
      {hex("020000bfffffff"), TransportError::frame_encoding_error},
      {hex("06ffffffffffffffff01aa"), TransportError::crypto_buffer_exceeded},
      {hex("06000401004000"), TransportError::crypto_buffer_exceeded},
      {hex("06000402000000"), TransportError::tls_unexpected_message},
  };
  for (const auto& [frames, error] : cases) {
    Edge edge;
    EXPECT_EQ(edge.send(Sender{}.initial(frames)).decision, Decision::close)
        << wire::to_hex(frames);
    EXPECT_EQ(edge.close_code(), error) << wire::to_hex(frames);
    EXPECT_EQ(edge.listener.flights().size(), 0U);
  }
}

TEST(FirstFlight, DatagramsThatCannotStartAConnectionAreDroppedAndCounted) {
  const Buffer frames = crypto_frame(Hello{}.bytes());
  Buffer greased = Sender{}.initial(frames);
  greased[0] &= ~wire::kFixedBit;
  const std::pair<Buffer, Drop> cases[] = {
      {Sender{}.initial(frames, 1199), Drop::small_datagram},
      {Sender{.dcid = Buffer(7)}.initial(frames), Drop::malformed_packet},
      {Sender{.dcid = Buffer(21)}.initial(frames), Drop::malformed_packet},
      {greased, Drop::malformed_packet},
      {hex("c000000001ff"), Drop::malformed_packet},
      {hex("c000000001080000000000000000000003aabbcc") + Buffer(1200), Drop::undecryptable_initial},
      {hex("e00000000100000100"), Drop::unknown_connection},
      {hex("f0000000010000") + Buffer(1200), Drop::server_packet},
      {Sender{}.initial(hex("1c000000")), Drop::flight_abandoned},
  };
  for (const auto& [datagram, reason] : cases) {
    SCOPED_TRACE(wire::describe(reason).name);
    Edge edge;
    EXPECT_EQ(edge.send(datagram).decision, Decision::drop);
    EXPECT_TRUE(edge.reply.empty());
    EXPECT_EQ(edge.drops[reason], 1U);
  }
}

TEST(FirstFlight, OfTheLargestSizeIsRead) {
  const size_t padding = negotiation::Reassembly::kMaxSize - Hello{}.bytes().size() - 4;
  const Buffer message = Hello{.padding = padding}.bytes();
  expect_complete(Edge().send(Sender{}.flight(message)), message);
}

TEST(FirstFlight, IsGivenUpAfterTooManyDatagrams) {
  Edge edge;
  Sender sender;
  for (int i = 0; i < 30; ++i) edge.send(sender.zero_rtt());
  EXPECT_EQ(edge.drops[Drop::flight_limit], 10U);
  for (int i = 0; i < 20; ++i) edge.send(sender.initial(Buffer{1}));
  EXPECT_EQ(edge.drops[Drop::flight_limit], 50U);
  EXPECT_EQ(edge.listener.flights().size(), 0U);
}

TEST(EraseAcknowledgements, TurnsCompleteAckFramesIntoPaddingAndChangesNothingElse) {
  const auto erased = [](Buffer frames) {
    negotiation::erase_acknowledgements(frames);
    return frames;
  };
  const auto padding = [](const Buffer& frame) { return Buffer(frame.size()); };
  // Type, Largest Acknowledged, ACK Delay, ACK Range Count, First ACK Range (RFC 9000 §19.3).
  const Buffer ack = hex("0205010002");
  // A two-byte Largest Acknowledged, one more range, and the three ECN counts.
  const Buffer ack_ecn = hex("0341000101020304") + hex("050607");
  const Buffer ping = hex("01");
  const Buffer data = crypto_frame(ack);  // its payload only looks like an ACK frame
  const Buffer others = ping + Buffer(3) + data;

  for (const Buffer& frame : {ack, ack_ecn}) {
    EXPECT_EQ(erased(frame), padding(frame));
    EXPECT_EQ(erased(others + frame + others), others + padding(frame) + others);
    for (size_t size = 1; size < frame.size(); ++size) {
      const Buffer truncated = wire::to_buffer(Bytes(frame).first(size));
      EXPECT_EQ(erased(ack + truncated), padding(ack) + truncated) << size << " bytes";
    }
  }
  EXPECT_EQ(erased(ack + ack_ecn + ping), padding(ack + ack_ecn) + ping);

  // Packets without an ACK frame.
  EXPECT_EQ(erased(Buffer{}), Buffer{});
  EXPECT_EQ(erased(others), others);

  // It stops at a STREAM frame, which an Initial may not hold, at a CRYPTO frame that is longer
  // than the packet, and at an ACK frame that claims 2^62 - 1 ranges.
  for (const Buffer& invalid : {hex("08"), hex("06003f"), hex("020501ffffffffffffffff")}) {
    EXPECT_EQ(erased(ack + invalid + ack), padding(ack) + invalid + ack) << wire::to_hex(invalid);
  }
}

TEST(ClientHello, IsRefusedAtEveryTruncation) {
  const Buffer message =
      Hello{.parameters = version_information({Version::v1, Version::v1})}.bytes();
  for (size_t size = 4; size < message.size(); ++size) {
    const Buffer cut = Buffer{1} + prefixed(3, Buffer(message.begin() + 4, message.begin() + size));
    negotiation::ClientHello hello;
    EXPECT_TRUE(negotiation::read_client_hello(cut, hello)) << size;
  }
}

TEST(ClientHello, WrongExtensionsCloseWithTheirAlerts) {
  const std::pair<Hello, TransportError> cases[] = {
      {{.parameters = std::nullopt}, TransportError::tls_missing_extension},
      {{.alpn = {}}, TransportError::tls_no_application_protocol},
      {{.alpn = {"h3", ""}}, TransportError::tls_decode_error},
      {{.more_extensions = extension(0, hex("000400000178"))}, TransportError::tls_decode_error},
      {{.more_extensions = extension(16, hex("00020178"))}, TransportError::tls_decode_error},
      {{.more_extensions = extension(0x39, {})}, TransportError::tls_decode_error},
      {{.more_extensions = hex("00ff0009")}, TransportError::tls_decode_error},
      {{.name = "", .more_extensions = extension(0, hex("0003000000"))},
       TransportError::tls_decode_error},
  };
  for (const auto& [hello, error] : cases) {
    Edge edge;
    edge.send(hello);
    EXPECT_EQ(edge.close_code(), error);
  }
}

}  // namespace
}  // namespace quicedge::testing

// Inputs that have made QUIC, HTTP/3 or TLS libraries misbehave.
#include <sys/mman.h>

#include <fstream>

#include "base/descriptor.h"
#include "http/h3/protocol.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::testing {
namespace {

using engine::Ending;

bool is_served(Rig& rig, size_t upload = 0) {
  const size_t before = rig.calls.size();
  const int64_t id = rig.client.send(request("POST") + h3_frame(0, Buffer(upload)));
  if (!rig.run_until([&] { return rig.calls.size() > before && rig.calls.back().ended; })) {
    return false;
  }
  rig.calls.back().downstream->send_head(200, {});
  rig.calls.back().downstream->finish();
  return rig.run_until([&] { return rig.client.responses[id].ended; });
}

TEST(ControlStream, MayBeCutAfterAnyByte) {
  Rig rig;
  rig.connect();
  const Buffer frames = h3_frame(0xf0700, hex("00") + text("u=1")) + h3_frame(0x21, Buffer(3)) +
                        h3_frame(0xf0700, hex("c000000000000004") + text("u=2, i")) +
                        h3_frame(0xf0700, hex("08")) + h3_frame(0x0d, hex("4001")) +
                        h3_frame(0x07, hex("00"));
  for (const uint8_t byte : frames) {
    rig.client.append(rig.control, {byte});
    rig.step();
  }
  EXPECT_TRUE(is_served(rig));
}

TEST(ControlStream, WithAFrameInsideAnotherClosesTheConnection) {
  for (const uint64_t type : {0x07, 0x0d}) {
    Rig rig;
    rig.connect();
    rig.client.append(rig.control, h3_frame(type, hex("00800f07000400")));
    ASSERT_TRUE(rig.run_until([&] { return rig.client.closed; }));
    EXPECT_EQ(rig.client.close_code(), http::h3::kFrameError);
  }
}

// RFC 9114 §6.2.
TEST(UnidirectionalStream, MayEndWithinItsType) {
  Rig rig;
  rig.connect();
  rig.client.send(hex("40"), true, false);
  const int64_t id = rig.client.send(hex("40"), false, false);
  rig.run_for(10ms);
  ngtcp2_conn_shutdown_stream_write(rig.client.quic(), 0, id, http::h3::kNoError);
  EXPECT_TRUE(is_served(rig));
}

TEST(Request, WhoseFramesContradictItIsResetAloneAndNeverEnds) {
  const Buffer head = request("POST", {{"content-length", "3"}});
  const auto data = [](size_t size) { return h3_frame(0, Buffer(size)); };
  Rig rig;
  rig.connect();
  for (const Buffer& stream : {head, head + data(2), head + data(4), head + data(3) + data(1),
                               head + data(2) + headers_frame({{"a", "b"}}), head + data(5000),
                               h3_frame(1, {}) + head + data(3), h3_frame(0x21, {})}) {
    const int64_t id = rig.client.send(stream);
    ASSERT_TRUE(rig.run_until([&] { return rig.client.responses[id].reset.has_value(); }));
    const bool has_head = stream.size() > 2;
    EXPECT_EQ(rig.client.responses[id].reset,
              has_head ? http::h3::kMessageError : http::h3::kRequestIncomplete);
  }
  for (const Call& call : rig.calls) {
    EXPECT_FALSE(call.ended);
    EXPECT_LE(call.body.size(), 3U);
  }
  rig.client.send(head + data(1) + data(0) + data(2) + h3_frame(1, {}));
  const Call& call = rig.next_call();
  EXPECT_TRUE(rig.run_until([&] { return call.ended; }));
}

// ngtcp2 hands such data over from a buffer that it frees when told to stop reading.
TEST(Request, ThatIsRefusedAmidReorderedDataGivesAllOfItsWindowBack) {
  const Buffer stream = request("POST", {{"a", "\r\n"}}) + h3_frame(0, Buffer(10'000));
  for (const size_t late : {size_t{1}, size_t{200}}) {
    Rig rig({.connection_window = 16 << 10});
    rig.connect();
    for (int i = 0; i < 12; ++i) {
      const int64_t id = rig.client.send(Buffer(stream.begin(), stream.begin() + late), false);
      const Buffer overtaken = rig.client.write(rig.now.steady);
      rig.client.append(id, Buffer(stream.begin() + late, stream.end()));
      for (Buffer next; !(next = rig.client.write(rig.now.steady)).empty();) rig.to_server(next);
      if (!overtaken.empty()) rig.to_server(overtaken);
      rig.run_for(100ms);
      ASSERT_EQ(rig.client.responses[id].reset, http::h3::kMessageError) << late << ", " << i;
    }
    EXPECT_TRUE(is_served(rig, 7000)) << late;
  }
}

// The listener takes a second packet of the same number, and ngtcp2 does not. TLS then vouches for
// other bytes than those from which the name and the transport parameters were read.
TEST(Handshake, FailsIfTlsGetsAnotherClientHelloThanTheListenerRead) {
  const auto hello = [](uint64_t idle) {
    return Hello{.parameters = parameter(0x01, varint(idle))}.bytes();
  };
  for (const bool forged : {false, true}) {
    Rig rig;
    Sender sender;
    rig.to_server(sender.initial(crypto_frame(hello(9000), 0, 60)));
    rig.to_server(Sender{}.initial(crypto_frame(hello(forged ? 1000 : 9000), 60)));
    rig.poll();
    rig.to_server(sender.initial(crypto_frame(hello(9000), 60)));
    rig.poll();
    EXPECT_EQ(rig.endings(Ending::tls_error), forged);
    EXPECT_EQ(rig.context.stats.open_connections.value(), !forged);
  }
}

// A 1-RTT packet of the server's, under the secret in its key log.
Buffer seal_as_server(const std::string& key_log, crypto::Suite suite, Bytes dcid,
                      const Buffer& frames) {
  std::ifstream lines(key_log);
  std::string label, random, secret;
  while (lines >> label >> random >> secret && label != "SERVER_TRAFFIC_SECRET_0") continue;
  const auto keys = crypto::derive_keys(*wire::find_version(Version::v1), suite, hex(secret));
  constexpr uint8_t kNumber = 99;
  crypto::Nonce nonce = keys.iv;
  nonce.back() ^= kNumber;
  const Buffer header = Buffer{0x40} + wire::to_buffer(dcid) + Buffer{kNumber};
  Buffer packet = header + frames + Buffer(crypto::kTagSize);
  crypto::Aead(suite, keys.key()).seal(nonce, header, frames, &packet[header.size()]);
  const auto mask =
      crypto::HeaderProtection(suite, keys.hp())
          .mask(Bytes(packet).subspan(header.size() + 3).first<crypto::kSampleSize>());
  packet[0] ^= mask[0] & 0x1f;
  packet[header.size() - 1] ^= mask[1];
  return packet;
}

TEST(Probe, OutlivesAServerThatRetiresItsFirstIdWithinTheHandshake) {
  const base::Descriptor file(memfd_create("keys", MFD_CLOEXEC));
  const std::string key_log = "/proc/self/fd/" + std::to_string(file.get());
  Rig rig;
  auto settings = std::make_shared<engine::Settings>(*rig.context.settings);
  settings->key_log = std::make_shared<crypto::KeyLog>(key_log);
  rig.context.settings = settings;
  engine::Client probe(
      {rig.client.path(), "a.test", {"h3"}, {{Version::v1}, Version::v1, {Version::v1}}, 1s},
      engine::ServerTrust::anyone(), rig.now.steady);
  Buffer out(wire::kMinInitialDatagram);
  while (probe.write(out, rig.now.steady) > 0) rig.to_server(out);
  rig.poll();

  for (const Buffer& datagram : rig.outbox) probe.receive(datagram, rig.now.steady);
  const Buffer new_id(8, 0xab);
  for (const auto suite : {crypto::Suite::aes128_gcm, crypto::Suite::chacha20_poly1305}) {
    probe.receive(seal_as_server(key_log, suite, wire::read_invariants(rig.outbox.at(0))->dcid,
                                 hex("18030308") + new_id + Buffer(16, 1)),
                  rig.now.steady);
  }
  ASSERT_GT(probe.write(out, rig.now.steady + 50ms), 0U);
  EXPECT_EQ(wire::to_buffer(wire::read_invariants(out)->dcid), new_id);
}

}  // namespace
}  // namespace quicedge::testing

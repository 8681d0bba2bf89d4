// The rules of an HTTP/3 connection, with a client that writes its frames by hand.
#include "http/h3/protocol.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::testing {
namespace {

using namespace http::h3;

uint64_t close_code_after(const std::function<void(Rig&)>& misbehave) {
  Rig rig;
  rig.connect();
  misbehave(rig);
  return rig.run_until([&] { return rig.client.closed; }, 1s) ? rig.client.close_code() : 0;
}

TEST(ControlStream, ClosesTheConnectionWithTheCodeOfEachFault) {
  const auto twice = [](uint64_t type, const char* first, const char* second) {
    return h3_frame(type, hex(first)) + h3_frame(type, hex(second));
  };
  for (const auto& [frames, code] : std::vector<std::pair<Buffer, uint64_t>>{
           {h3_frame(0x03, hex("00")), kIdError},  // CANCEL_PUSH of a push never promised
           {h3_frame(0x04, {}), kFrameUnexpected},
           {h3_frame(0x00, {}), kFrameUnexpected},
           {h3_frame(0x01, {}), kFrameUnexpected},
           {h3_frame(0x06, {}), kFrameUnexpected},
           {h3_frame(0x07, {}), kFrameError},
           {twice(0x07, "01", "02"), kIdError},
           {twice(0x0d, "02", "01"), kIdError},
           {h3_frame(0xf0700, hex("02")), kIdError},
           {h3_frame(0xf0700, hex("7ffc")), kIdError},
           {h3_frame(0xf0701, hex("00")), kIdError},
           {h3_frame(0xf0700, Buffer(5000)), kExcessiveLoad},
           {h3_frame(0x21, Buffer(5000)) + twice(0x07, "02", "02"), 0}}) {
    const Buffer& bytes = frames;
    EXPECT_EQ(close_code_after([&](Rig& rig) { rig.client.append(rig.control, bytes); }), code)
        << wire::to_hex(Bytes(bytes).first(2));
  }
  EXPECT_EQ(close_code_after([](Rig& rig) { rig.client.append(rig.control, {}, true); }),
            kClosedCriticalStream);
  EXPECT_EQ(close_code_after(
                [](Rig& rig) { ngtcp2_conn_shutdown_stream_read(rig.client.quic(), 0, 3, 0); }),
            kClosedCriticalStream);
}

TEST(ControlStream, MustBeginWithValidSettings) {
  for (const auto& [stream, code] :
       std::vector<std::pair<const char*, uint64_t>>{{"002100", kMissingSettings},
                                                     {"0004020200", kSettingsError},
                                                     {"00040406010601", kSettingsError},
                                                     {"0004020802", kSettingsError},
                                                     {"00040106", kFrameError},
                                                     {"0004040110211f", 0}}) {
    Rig rig;
    ASSERT_TRUE(rig.run_until([&] { return rig.client.connected(); }));
    rig.client.send(hex(stream), false, false);
    rig.run_for(1s);
    EXPECT_EQ(rig.client.close_code(), code) << stream;
  }
}

TEST(UnidirectionalStream, IsIgnoredIfUnknownAndMayNotUseADynamicTable) {
  for (const auto& [stream, code] :
       std::vector<std::pair<const char*, uint64_t>>{{"00", kStreamCreationError},
                                                     {"01", kStreamCreationError},
                                                     {"023fe11f", kEncoderStreamError},
                                                     {"0220c00161", kEncoderStreamError},
                                                     {"0384", kDecoderStreamError},
                                                     {"03447f800101", kDecoderStreamError},
                                                     {"0220", 0},
                                                     {"03447f8001", 0},
                                                     {"210400", 0}}) {
    const Buffer bytes = hex(stream);
    EXPECT_EQ(close_code_after([&](Rig& rig) { rig.client.send(bytes, false, false); }), code)
        << stream;
  }
}

TEST(RequestStream, WithFramesOutOfOrderClosesTheConnection) {
  const Buffer trailers = headers_frame({{"a", "b"}});
  for (const auto& [stream, code] : std::vector<std::pair<Buffer, uint64_t>>{
           {h3_frame(0, {}), kFrameUnexpected},
           {request() + h3_frame(4, {}), kFrameUnexpected},
           {request() + h3_frame(5, {0}), kFrameUnexpected},
           {request() + trailers + h3_frame(0, {}), kFrameUnexpected},
           {request() + trailers + trailers, kFrameUnexpected},
           {request() + hex("000201"), kFrameError},
           {h3_frame(1, hex("020080")), kDecompressionFailed}}) {
    const Buffer& bytes = stream;
    EXPECT_EQ(close_code_after([&](Rig& rig) { rig.client.send(bytes); }), code);
  }
}

TEST(Request, WithACookieOf70KilobytesGets431UnlessTheLimitAllowsIt) {
  for (const size_t limit : {64 << 10, 128 << 10}) {
    Rig rig;
    rig.http3.configure({.max_field_section = limit});
    rig.connect();
    rig.client.send(request("GET", {{"cookie", std::string(70'000, 'c')}}));
    const http::Request& head = rig.next_call().request;
    EXPECT_EQ(head.path, "/");
    EXPECT_EQ(head.refusal, limit < 70'000 ? 431 : 0);
    EXPECT_EQ(head.fields.find("cookie").value_or("").size(), limit < 70'000 ? 0 : 70'000);
  }
}

TEST(Request, WithAConnectionHeaderCostsOnlyItsOwnStream) {
  Rig rig;
  rig.connect();
  const int64_t id = rig.client.send(request("GET", {{"connection", "keep-alive"}}));
  rig.client.send(request("DELETE"));
  EXPECT_EQ(rig.next_call().request.method, "DELETE");
  ASSERT_TRUE(rig.run_until([&] { return rig.client.responses[id].reset.has_value(); }));
  EXPECT_EQ(rig.client.responses[id].reset, kMessageError);
}

TEST(Request, MayBeCutAfterAnyByte) {
  Rig rig;
  rig.connect();
  const int64_t id = rig.client.send({}, false);
  for (const uint8_t byte : request("POST") + hex("4000") + hex("80000002") + text("ab") +
                                h3_frame(0x21, Buffer(2)) + headers_frame({{"a", "b"}})) {
    rig.client.append(id, {byte});
  }
  rig.client.append(id, {}, true);
  const Call& call = rig.next_call();
  ASSERT_TRUE(rig.run_until([&] { return call.ended; }));
  EXPECT_EQ(call.body, text("ab"));
}

// RFC 9218 §10.
TEST(Responses, GoByUrgencyAndThenInOrderUnlessTheyAreIncremental) {
  Rig rig;
  rig.connect();
  rig.client.append(rig.control, h3_frame(0xf0700, hex("0c") + text("u=0")));
  for (const char* priority : {"", "", "u=1", "u=7", "u=5,i", "u=5,i"}) {
    rig.client.send(request("GET", {{"priority", priority}}));
  }
  ASSERT_TRUE(rig.run_until([&] { return rig.calls.size() == 6; }));
  for (const Call& call : rig.calls) {
    call.downstream->send_head(200, {});
    call.downstream->send_body(Buffer(&call == &rig.calls[4] ? 40'000 : 20'000));
    call.downstream->finish();
  }
  std::vector<int64_t> order;
  rig.seen = [&](const Buffer&) {
    for (const auto& [id, response] : rig.client.responses) {
      if (response.ended && std::ranges::count(order, id) == 0) order.push_back(id);
    }
  };
  ASSERT_TRUE(rig.run_until([&] { return order.size() == 6; }));
  EXPECT_EQ(order, (std::vector<int64_t>{12, 8, 0, 4, 20, 16}));
}

}  // namespace
}  // namespace quicedge::testing

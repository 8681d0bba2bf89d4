#include <gtest/gtest.h>

#include <numeric>
#include <random>

#include "http/fields.h"
#include "http/h3/huffman.h"
#include "http/h3/message.h"
#include "http/h3/priority.h"
#include "http/h3/qpack.h"
#include "http/h3/send_buffer.h"
#include "tests/support/raw_client.h"

namespace quicedge::testing {
namespace {

using namespace http::h3;

std::optional<std::string> decoded(const Buffer& encoded) {
  std::string out(huffman_room(encoded.size()), '\0');
  const char* end = huffman_decode(encoded, out.data());
  return end != nullptr ? std::optional(out.substr(0, end - out.data())) : std::nullopt;
}

Buffer encoded(std::string_view plain) {
  Buffer out(huffman_size(plain));
  EXPECT_EQ(huffman_encode(plain, out.data()), out.data() + out.size());
  return out;
}

// RFC 7541 Appendix C.4 and C.6.
TEST(Huffman, GivesThePublishedCodesAndEveryByteBack) {
  for (const auto& [plain, code] :
       {std::pair{"www.example.com", "f1e3c2e5f23a6ba0ab90f4ff"},
        {"custom-value", "25a849e95bb8e8b4bf"},
        {"Mon, 21 Oct 2013 20:13:21 GMT", "d07abe941054d444a8200595040b8166e082a62d1bff"}}) {
    EXPECT_EQ(encoded(plain), hex(code));
    EXPECT_EQ(decoded(hex(code)), plain);
  }
  std::string all(256, '\0');
  std::iota(all.begin(), all.end(), 0);
  for (size_t size = 0; size <= all.size(); ++size) {
    EXPECT_EQ(decoded(encoded(all.substr(0, size))), all.substr(0, size));
  }
}

// RFC 7541 §5.2.
TEST(Huffman, RefusesPaddingThatIsLongOrNotAllOnesAndTheEndOfStringSymbol) {
  EXPECT_EQ(decoded(hex("1f")), "a");
  for (const char* code : {"1fff", "1e", "ff", "ffffffff", "fffffffc7f"}) {
    EXPECT_FALSE(decoded(hex(code))) << code;
  }
}

TEST(Qpack, UsesTheStaticTableAndRefusesAnyDynamicOne) {
  std::string scratch;
  EXPECT_EQ(wire::to_buffer(FieldEncoder().encode(std::array{http::Field{":status", "200"}},
                                                  {{"content-length", "7"}, {"x", "Z"}})),
            hex("0000d95401372178015a"));
  for (const char* section : {"00", "0100", "0080", "000080", "000010", "00004000", "00000000",
                              "0000ff24", "00005102", "000051ffffffffffffffffffff01"}) {
    const Buffer bytes = hex(section);
    FieldDecoder decoder(bytes, scratch);
    EXPECT_FALSE(decoder.next());
    EXPECT_TRUE(decoder.failed()) << section;
  }
}

Verdict verdict_of(const FieldList& fields) {
  const Buffer frame = headers_frame(fields);
  wire::Reader reader(frame);
  reader.varint();
  http::Request request;
  std::optional<uint64_t> length;
  return SectionReader().read_request({reader.prefixed_varint()}, 4096, request, length);
}

// RFC 9114 §4.2 and §4.3.
TEST(RequestHead, IsMalformedIfItBreaksAnyRuleOfItsFields) {
  const FieldList get = {{":method", "GET"}, {":scheme", "https"}, {":path", "/"}};
  const auto with = [&](const FieldList& more) {
    FieldList fields = get;
    fields.insert(fields.end(), more.begin(), more.end());
    return verdict_of(fields);
  };
  const std::pair<std::string, std::string> host{"host", "a"};
  EXPECT_EQ(with({host, {"te", "Trailers"}, {std::string(300, 'n'), ""}}), Verdict::valid);
  EXPECT_EQ(verdict_of({{":method", "CONNECT"}, {":authority", "a:1"}}), Verdict::valid);
  for (const FieldList& more : {FieldList{},
                                {host, {":authority", "a"}},
                                {{":authority", ""}, host},
                                {{":path", "/"}, host},
                                {{":status", "200"}, host},
                                {{":protocol", "websocket"}, host},
                                {host, {"te", "gzip"}},
                                {host, {"upgrade", "h2c"}},
                                {host, {"transfer-encoding", "chunked"}},
                                {host, {"a", " b"}},
                                {host, {"a", "sixteen bytes, a\x7f"}},
                                {host, {"a", "\x01 in the first sixteen"}},
                                {host, {"content-length", "+1"}},
                                {host, {"content-length", "1"}, {"content-length", "1"}}}) {
    EXPECT_EQ(with(more), Verdict::malformed) << ::testing::PrintToString(more);
  }
}

TEST(Priority, IsReadFromAmongOtherMembersAndParameters) {
  EXPECT_EQ(Priority::parse(""), (Priority{3, false}));
  EXPECT_EQ(Priority::parse("u=0, i"), (Priority{0, true}));
  EXPECT_EQ(Priority::parse(R"(x="a,\",u=1",u=7;p=1,i,i=?0)"), (Priority{7, false}));
  EXPECT_EQ(Priority::parse("u=8, u=-1, u=11, i=1"), (Priority{3, false}));
}

TEST(SendBuffer, GivesEveryByteOnceAndKeepsItInPlaceUntilItIsAcknowledged) {
  std::mt19937 random(1);
  SendBuffer buffer;
  std::deque<Bytes> in_flight;
  uint8_t written = 0;
  uint8_t checked = 0;
  for (int round = 0; round < 3000; ++round) {
    const auto data = std::make_shared<Buffer>(
        random() % 3 == 0 ? random() % (random() % 8 == 0 ? 40'000 : 50) : 0);
    for (uint8_t& byte : *data) byte = written++;
    if (round % 3 == 0) {
      buffer.append(*data);
    } else if (round % 3 == 1 && !data->empty()) {
      buffer.append_shared(*data, data);
    } else {
      std::ranges::copy(*data, buffer.space(data->size(), data->size() + 100).begin());
      buffer.commit(data->size());
    }
    if (iovec part{}; buffer.peek({&part, 1}) > 0) {
      const size_t count = random() % 4 != 0 ? part.iov_len : 1 + random() % part.iov_len;
      in_flight.emplace_back(static_cast<const uint8_t*>(part.iov_base), count);
      buffer.mark_sent(count);
    }
    while (!in_flight.empty() && random() % 3 != 0) {
      Bytes& run = in_flight.front();
      const size_t count = random() % 2 == 0 ? run.size() : random() % run.size();
      ASSERT_TRUE(
          std::ranges::all_of(run.first(count), [&](uint8_t byte) { return byte == checked++; }));
      run = run.subspan(count);
      if (run.empty()) in_flight.pop_front();
      buffer.acknowledge(count);
    }
    size_t sent = 0;
    for (const Bytes run : in_flight) sent += run.size();
    ASSERT_EQ(buffer.size(), sent + buffer.unsent());
  }
}

}  // namespace
}  // namespace quicedge::testing

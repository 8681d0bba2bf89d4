// Our HTTP/3 layer beside nghttp3, which is the oracle. The two decode every field section alike,
// nghttp3 reads back whatever we encode, and a request that we accept is the one that nghttp3
// reads.
#include <nghttp3/nghttp3.h>

#include "base/handle.h"
#include "http/h3/qpack.h"
#include "http/request.h"
#include "tests/fuzz/target.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::fuzz {
namespace {

std::string text_of(const nghttp3_rcbuf* buffer) {
  const nghttp3_vec text = nghttp3_rcbuf_get_buf(buffer);
  return std::string(wire::as_text({text.base, text.len}));
}

// Returns zero, or nghttp3's error.
int decode_with_oracle(Bytes section, FieldList& fields) {
  nghttp3_qpack_decoder* decoder = nullptr;
  nghttp3_qpack_stream_context* stream = nullptr;
  REQUIRE(nghttp3_qpack_decoder_new(&decoder, 0, 0, nghttp3_mem_default()) == 0);
  REQUIRE(nghttp3_qpack_stream_context_new(&stream, 0, nghttp3_mem_default()) == 0);
  const base::Handle<nghttp3_qpack_decoder, nghttp3_qpack_decoder_del> decoder_owner(decoder);
  const base::Handle<nghttp3_qpack_stream_context, nghttp3_qpack_stream_context_del> own(stream);
  for (uint8_t flags = 0; (flags & NGHTTP3_QPACK_DECODE_FLAG_FINAL) == 0;) {
    nghttp3_qpack_nv line;
    const nghttp3_ssize used = nghttp3_qpack_decoder_read_request(
        decoder, stream, &line, &flags, section.data(), section.size(), /*fin=*/1);
    if (used < 0) return static_cast<int>(used);
    section = section.subspan(used);
    if ((flags & NGHTTP3_QPACK_DECODE_FLAG_EMIT) == 0) continue;
    fields.emplace_back(text_of(line.name), text_of(line.value));
    nghttp3_rcbuf_decref(line.name);
    nghttp3_rcbuf_decref(line.value);
  }
  return 0;
}

void check_section(Bytes section) {
  std::string scratch;
  http::h3::FieldDecoder decoder(section, scratch);
  FieldList ours, theirs, again;
  http::Fields fields;
  while (const auto field = decoder.next()) {
    ours.emplace_back(field->name, field->value);
    fields.add(field->name, field->value);
  }
  const int error = decode_with_oracle(section, theirs);
  if (error == NGHTTP3_ERR_QPACK_HEADER_TOO_LARGE) return;  // it takes no name over 256 bytes
  REQUIRE(decoder.failed() == (error != 0));
  if (error != 0) return;
  REQUIRE(ours == theirs);
  http::h3::FieldEncoder encoder;
  encoder.encode({}, fields);  // so that it remembers some lines
  REQUIRE(decode_with_oracle(encoder.encode({}, fields), again) == 0);
  REQUIRE(again == ours);
}

// nghttp3 as the server of one request.
struct Oracle {
  explicit Oracle(Bytes stream) {
    nghttp3_callbacks on{};
    on.recv_header = [](nghttp3_conn*, int64_t, int32_t, nghttp3_rcbuf* name, nghttp3_rcbuf* value,
                        uint8_t, void* self, void*) {
      static_cast<Oracle*>(self)->fields.emplace(text_of(name), text_of(value));
      return 0;
    };
    on.recv_data = [](nghttp3_conn*, int64_t, const uint8_t* data, size_t size, void* self, void*) {
      Buffer& received = static_cast<Oracle*>(self)->body;
      received.insert(received.end(), data, data + size);
      return 0;
    };
    nghttp3_settings settings;
    nghttp3_settings_default(&settings);
    settings.enable_connect_protocol = 1;
    nghttp3_conn* server = nullptr;
    REQUIRE(nghttp3_conn_server_new(&server, &on, &settings, nullptr, this) == 0);
    const base::Handle<nghttp3_conn, nghttp3_conn_del> owner(server);
    result = nghttp3_conn_read_stream(server, 0, stream.data(), stream.size(), /*fin=*/1);
  }

  std::multimap<std::string, std::string> fields;
  Buffer body;
  nghttp3_ssize result = 0;
};

void compare(const Call& call, const Oracle& oracle) {
  const http::Request& request = call.request;
  auto fields = oracle.fields;
  for (const auto& [name, value] :
       std::map<std::string, std::string>{{":method", request.method}, {":path", request.path}}) {
    REQUIRE(fields.count(name) == 1 && fields.find(name)->second == value);
  }
  std::erase_if(fields, [](const auto& field) { return field.first.starts_with(':'); });
  std::multimap<std::string, std::string> ours;
  for (const auto [name, value] : request.fields) ours.emplace(name, value);
  REQUIRE(ours == fields && call.body == oracle.body);
}

// The stream arrives in pieces of `step` bytes, after some frames on the control stream.
void check_request(Bytes control, Bytes stream, size_t step) {
  Rig rig;
  rig.connect();
  if (!control.empty()) rig.client.append(rig.control, wire::to_buffer(control));
  const int64_t id = rig.client.send({}, false);
  for (Choices pieces(stream); !pieces.empty();) {
    rig.client.append(id, wire::to_buffer(pieces.bytes(step)));
  }
  rig.client.append(id, {}, /*fin=*/true);
  rig.run_for(200ms);
  if (rig.calls.empty() || !rig.calls[0].ended || rig.calls[0].request.refusal != 0) return;

  // nghttp3 also refuses some requests that the proxy does, and all with a name over 256 bytes.
  const Oracle oracle(stream);
  if (http::validate_request(rig.calls[0].request) != 0 ||
      oracle.result == NGHTTP3_ERR_QPACK_HEADER_TOO_LARGE) {
    return;
  }
  REQUIRE(oracle.result >= 0);
  compare(rig.calls[0], oracle);
}

void check(Bytes input) {
  Choices choices(input);
  const uint8_t choice = choices.byte();
  if (choice < 0xf0) {
    if (!choices.empty()) check_section(choices.rest());
    return;
  }
  const Bytes control = choices.short_run();
  const Bytes stream = choices.rest();
  check_request(control, stream, (size_t{1} << choice % 16) + stream.size() / 64);
}

Seeds seeds() {
  const Buffer get = hex("0000d1d7c1508cf1e3c2e5f23a6ba0ab90f4ff");
  const Buffer post = request("POST", {{"content-length", "5"}, {"priority", "u=1, i"}});
  const Buffer control = h3_frame(0xf0700, hex("00") + text("u=2")) + h3_frame(0x0d, hex("01")) +
                         h3_frame(0x21, hex("ff")) + h3_frame(0x07, hex("00"));
  return {hex("00") + get, hex("000000510b") + text("/index.html"),
          hex("0000002f0125a849e95ba97d7f8925a849e95bb8e8b4bf5f1d83ffc7ff"),
          hex("f000") + h3_frame(1, get),
          hex("f4") + prefixed(1, control) + post + h3_frame(0, text("he")) + h3_frame(0x21, {}) +
              h3_frame(0, text("llo")) + headers_frame({{"x", "y"}})};
}

const Target kTarget("http3", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

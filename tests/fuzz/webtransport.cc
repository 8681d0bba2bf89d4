// Two connections whose WebTransport sessions are joined, each with a peer that does as it likes.
// What one peer writes on a stream is what the other reads, and in the end nothing is left.
#include "http/h3/webtransport.h"
#include "tests/fuzz/target.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::fuzz {
namespace {

constexpr engine::TransportSettings kLimits{
    .max_streams = 4, .stream_window = 4096, .connection_window = 16'384};

ngtcp2_transport_params peer_parameters() {
  ngtcp2_transport_params parameters = RawClient::usual_parameters();
  parameters.initial_max_streams_bidi = parameters.initial_max_streams_uni = 4;
  parameters.initial_max_stream_data_bidi_local = parameters.initial_max_stream_data_bidi_remote =
      parameters.initial_max_stream_data_uni = 2048;
  parameters.max_datagram_frame_size = 1000;
  return parameters;
}

// The bytes of every stream count up from zero, so that each can be checked on its own.
constexpr uint8_t byte_at(size_t offset) {
  return offset % 251;
}

class Side {
 public:
  Side() {
    rig.http3.configure({.webtransport = true});
    REQUIRE(rig.run_until([&] { return rig.client.connected(); }));
    rig.client.send(hex("0004023301"), false, false);  // SETTINGS_H3_DATAGRAM
    ask();
  }

  void ask() {
    const int64_t id = rig.client.send(request("CONNECT", {{":protocol", "webtransport"}}), false);
    if (id >= 0) session_ = id;
    rig.run_for(20ms);
  }
  // The latest, unless it has been joined already.
  http::h3::WebTransportSession* take_session() {
    if (rig.calls.empty() || rig.calls.back().downstream == nullptr) return nullptr;
    return std::exchange(rig.calls.back().request.webtransport, nullptr);
  }

  void act(Choices& choices) {
    ngtcp2_conn* quic = rig.client.quic();
    const uint8_t action = choices.byte() % 12;
    const int64_t id = choices.byte() % 48;
    if (rig.client.closed) return;
    switch (action) {
      case 0:
      case 1: return open(action == 0, id < 40 ? session_ : id - 40, choices.byte() % 2 != 0);
      case 2: return write(id, size_t{choices.byte()} * 32, /*fin=*/false);
      case 3: return write(id, choices.byte(), /*fin=*/true);
      case 4: ngtcp2_conn_shutdown_stream_write(quic, 0, id, choices.byte()); return;
      case 5: ngtcp2_conn_shutdown_stream_read(quic, 0, id, choices.byte()); return;
      case 6:
        return send_datagram(id < 40 ? varint(session_ / 4) + Buffer(id * 28)
                                     : Buffer(id % 2, 0xff));
      case 7: rig.client.reads = !rig.client.reads; return;
      case 8:
        ngtcp2_conn_extend_max_streams_bidi(quic, 1);
        return ngtcp2_conn_extend_max_streams_uni(quic, 1);
      case 9: rig.passes = [lose = id % 3](const Buffer&) mutable { return lose-- <= 0; }; return;
      case 10: return ask();
      default:
        if (rig.calls.empty() || rig.calls.back().downstream == nullptr) return;
        rig.calls.back().downstream->send_head(id % 2 == 0 ? 200 : 404, {});
        if (id % 4 < 2) rig.calls.back().downstream->finish();
    }
  }

  void check_streams() const {
    for (const auto& [id, response] : rig.client.responses) {
      wire::Reader reader(response.bytes);
      if (engine::is_from_server(id)) {
        if (reader.varint() != http::h3::webtransport_signal(engine::is_bidirectional(id)))
          continue;
        reader.varint();
      } else if (!written_.contains(id)) {
        continue;
      }
      for (size_t offset = 0; !reader.empty(); ++offset) REQUIRE(reader.u8() == byte_at(offset));
    }
  }

  Rig rig{kLimits, peer_parameters()};

 private:
  void open(bool bidirectional, int64_t session, bool in_pieces) {
    const Buffer header = varint(http::h3::webtransport_signal(bidirectional)) + varint(session);
    const int64_t id = rig.client.send({}, false, bidirectional);
    if (id < 0) return;
    for (Choices pieces(header); !pieces.empty();)
      rig.client.append(id, wire::to_buffer(pieces.bytes(in_pieces ? 1 : header.size())));
    written_[id] = 0;
  }

  void write(int64_t id, size_t size, bool fin) {
    const bool is_theirs = id % 4 == 1 && rig.client.responses.contains(id);
    if (!is_theirs && !written_.contains(id)) return;
    Buffer data(size);
    for (uint8_t& byte : data) byte = byte_at(written_[id]++);
    rig.client.append(id, std::move(data), fin);
  }

  void send_datagram(const Buffer& payload) {
    Buffer packet(1200);
    const ngtcp2_ssize size = ngtcp2_conn_write_datagram(
        rig.client.quic(), nullptr, nullptr, packet.data(), packet.size(), nullptr, 0, 0,
        payload.data(), payload.size(), engine::to_ngtcp2(rig.now.steady));
    if (size > 0) rig.to_server(wire::to_buffer(Bytes(packet).first(size)));
  }

  int64_t session_ = 0;
  std::map<int64_t, size_t> written_;
};

void check(Bytes input) {
  std::array<Side, 2> sides;
  const auto run = [&](int rounds) {
    for (int round = 0; round < rounds; ++round) {
      for (Side& side : sides) side.rig.run_for(10ms);
    }
  };
  Choices choices(input.first(std::min<size_t>(input.size(), 400)));
  while (!choices.empty()) {
    const uint8_t choice = choices.byte();
    if (choice % 8 < 6) sides[choice % 2].act(choices);
    if (choice % 8 == 6) run(1 + choice / 64);
    if (choice % 8 != 7) continue;
    auto* one = sides[0].take_session();
    auto* other = sides[1].take_session();
    if (one != nullptr && other != nullptr) one->join(*other);
  }
  run(8);
  for (Side& side : sides) {
    side.check_streams();
    side.rig.client.closed = true;
    side.rig.run_for(2min);
    REQUIRE(side.rig.context.stats.connections.value() == 0);
    REQUIRE(side.rig.context.budget->memory() == 0);
  }
}

Seeds seeds() {
  const Buffer join = hex("07"), run = hex("c6");
  const Buffer open = hex("00000000") + hex("00010001") + hex("01000001") + hex("01010000") + run;
  const Buffer talk = hex("000204ff") + hex("00020640") + hex("010204ff") + run + hex("01020110") +
                      hex("000604") + run;
  const Buffer end = hex("00030401") + hex("01030101") + hex("00030601") + run;
  const Buffer reset = hex("00040407") + hex("01050109") + hex("00050709") + run;
  const Buffer begin_again = hex("000b00") + run + hex("000a00") + hex("010a00") + join;
  return {join + open + talk + end, join + open + talk + reset,
          open + join + talk + begin_again + open};
}

const Target kTarget("webtransport", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

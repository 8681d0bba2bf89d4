// A QUIC client in memory that writes HTTP/3 by hand, so that it can also write it wrong.
#pragma once

#include <deque>
#include <map>

#include "engine/quic/client_transport.h"
#include "tests/support/flights.h"
#include "wire/reader.h"

namespace quicedge::testing {

inline Buffer h3_frame(uint64_t type, const Buffer& payload) {
  return parameter(type, payload);
}

// RFC 7541 §5.1.
inline Buffer prefixed_integer(uint8_t flags, int bits, size_t value) {
  const size_t prefix_max = (1U << bits) - 1;
  Buffer out{static_cast<uint8_t>(flags | std::min(value, prefix_max))};
  if (value < prefix_max) return out;
  for (value -= prefix_max; value >= 128; value >>= 7) out.push_back(0x80 | (value & 0x7f));
  out.push_back(value);
  return out;
}

using FieldList = std::vector<std::pair<std::string, std::string>>;

inline Buffer headers_frame(const FieldList& fields) {
  Buffer section{0, 0};
  for (const auto& [name, value] : fields) {
    section = std::move(section) + prefixed_integer(0x20, 3, name.size()) + text(name) +
              prefixed_integer(0, 7, value.size()) + text(value);
  }
  return h3_frame(1, section);
}

inline Buffer request(const std::string& method = "GET", const FieldList& more = {}) {
  FieldList fields{
      {":method", method}, {":scheme", "https"}, {":authority", "example.test"}, {":path", "/"}};
  fields.insert(fields.end(), more.begin(), more.end());
  return headers_frame(fields);
}

class RawClient : public engine::ClientTransport {
 public:
  struct Response {
    Buffer bytes;
    bool ended = false;
    std::optional<uint64_t> reset;

    Buffer body() const {
      Buffer body;
      for (wire::Reader frames(bytes); !frames.empty();) {
        const uint64_t type = frames.varint();
        const Bytes payload = frames.prefixed_varint();
        if (type == 0) body.insert(body.end(), payload.begin(), payload.end());
      }
      return body;
    }
  };

  static ngtcp2_transport_params usual_parameters() {
    ngtcp2_transport_params usual = parameters();
    usual.initial_max_stream_data_bidi_local = 1 << 20;
    usual.initial_max_data = 1 << 30;
    usual.active_connection_id_limit = 4;
    return usual;
  }

  RawClient(const wire::Path& path, base::Instant now,
            const ngtcp2_transport_params& local = usual_parameters())
      : RawClient({path, "example.test", {"h3"}, {{Version::v1}, Version::v1, {Version::v1}}}, now,
                  local, [](ngtcp2_callbacks&) {}) {}

  RawClient(engine::ClientSettings settings, base::Instant now,
            const ngtcp2_transport_params& local, void (*customize)(ngtcp2_callbacks&))
      : ClientTransport(std::move(settings), anyone(), now) {
    ngtcp2_callbacks on = callbacks();
    on.recv_stream_data = [](ngtcp2_conn* quic, uint32_t flags, int64_t id, uint64_t,
                             const uint8_t* data, size_t size, void* self, void*) {
      Response& response = role<RawClient>(self).responses[id];
      response.bytes.insert(response.bytes.end(), data, data + size);
      response.ended = (flags & NGTCP2_STREAM_DATA_FLAG_FIN) != 0;
      if (role<RawClient>(self).reads) ngtcp2_conn_extend_max_stream_offset(quic, id, size);
      return 0;
    };
    on.stream_reset = [](ngtcp2_conn*, int64_t id, uint64_t, uint64_t error, void* self, void*) {
      role<RawClient>(self).responses[id].reset = error;
      return 0;
    };
    on.decrypt = [](uint8_t* out, auto... rest) {
      const int result = callbacks().decrypt(out, rest...);
      last_first_frame = out[0];
      return result;
    };
    customize(on);
    open(on, local);
  }

  ngtcp2_conn* quic() { return quic_.get(); }
  wire::Path& path() { return settings_.path; }
  bool connected() { return ngtcp2_conn_get_handshake_completed(quic()) != 0; }
  uint64_t close_code() { return ngtcp2_conn_get_ccerr(quic())->error_code; }

  // A stream with these bytes, or -1 if the server allows no more.
  int64_t send(Buffer bytes, bool fin = true, bool bidirectional = true) {
    int64_t id = -1;
    (bidirectional ? ngtcp2_conn_open_bidi_stream : ngtcp2_conn_open_uni_stream)(quic(), &id,
                                                                                 nullptr);
    if (id >= 0) append(id, std::move(bytes), fin);
    return id;
  }
  void append(int64_t id, Buffer bytes, bool fin = false) {
    unsent_.push_back({id, kept_.emplace_back(std::move(bytes)), fin});
  }

  void receive(Bytes datagram, base::Instant now) { closed |= read(datagram, now) != 0; }

  // The next datagram; empty if there is none.
  Buffer write(base::Instant now) {
    const ngtcp2_tstamp time = engine::to_ngtcp2(now);
    closed = closed || ngtcp2_conn_handle_expiry(quic(), time) != 0;
    if (closed) return {};
    probe_if_stalled(now);
    Buffer out(wire::kMinInitialDatagram);
    for (auto piece = unsent_.begin();;) {
      const Piece next = piece != unsent_.end() ? *piece : Piece{};
      ngtcp2_ssize taken = -1;
      const ngtcp2_ssize size =
          ngtcp2_conn_write_stream(quic(), nullptr, nullptr, out.data(), out.size(), &taken,
                                   next.fin ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0, next.id,
                                   next.rest.data(), next.rest.size(), time);
      if (size == NGTCP2_ERR_STREAM_DATA_BLOCKED) {
        piece = std::find_if(piece, unsent_.end(),
                             [&](const Piece& other) { return other.id > next.id; });
      } else if (size == NGTCP2_ERR_STREAM_SHUT_WR || size == NGTCP2_ERR_STREAM_NOT_FOUND) {
        piece = unsent_.erase(piece);
      } else {
        if (taken >= 0) piece->rest = next.rest.subspan(taken);
        if (taken >= 0 && piece->rest.empty()) unsent_.erase(piece);
        out.resize(std::max<ngtcp2_ssize>(size, 0));
        return out;
      }
    }
  }

  base::Instant deadline() { return closed ? base::kNever : expiry(); }

  std::map<int64_t, Response> responses;
  bool reads = true;  // if not, it gives the server no more credit
  bool closed = false;
  static inline thread_local uint8_t last_first_frame = 0;

 private:
  struct Piece {
    int64_t id = -1;
    Bytes rest;
    bool fin = false;
  };

  static const engine::ServerTrust& anyone() {
    static const auto trust = engine::ServerTrust::anyone();
    return trust;
  }

  std::deque<Buffer> kept_;
  std::deque<Piece> unsent_;
};

}  // namespace quicedge::testing

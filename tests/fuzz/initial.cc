// What lies behind an Initial's encryption. The target seals its input, so the listener opens it.
#include <openssl/err.h>
#include <openssl/ssl.h>

#include "negotiation/listener.h"
#include "tests/fuzz/target.h"
#include "wire/reader.h"

namespace quicedge::fuzz {
namespace {

using negotiation::Verdict;
using Decision = Verdict::Decision;

// Routes go by our reading of a ClientHello and certificates by BoringSSL's, so they must agree.
void compare_readings(const SSL_CLIENT_HELLO& theirs, const negotiation::ClientHello& ours) {
  const auto body_of = [&](uint16_t type) {
    const uint8_t* data = nullptr;
    size_t size = 0;
    SSL_early_callback_ctx_extension_get(&theirs, type, &data, &size);
    return Bytes(data, size);
  };
  const char* name = SSL_get_servername(theirs.ssl, TLSEXT_NAMETYPE_host_name);
  REQUIRE(name == nullptr ? !ours.server_name : ours.server_name == name);
  Buffer protocols;
  for (const std::string_view protocol : ours.alpn) {
    protocols = std::move(protocols) + prefixed(1, text(protocol));
  }
  REQUIRE(wire::equal(body_of(16), prefixed(2, protocols)));
  REQUIRE(wire::equal(body_of(0x39), ours.transport_parameters));
}

void show_to_tls(Bytes message, negotiation::ClientHello& ours) {
  static const SSL_QUIC_METHOD hooks{.flush_flight = [](SSL*) { return 1; },
                                     .send_alert = [](SSL*, auto, uint8_t) { return 1; }};
  static const bssl::UniquePtr<SSL_CTX> context = [] {
    bssl::UniquePtr<SSL_CTX> made(SSL_CTX_new(TLS_method()));
    SSL_CTX_set_quic_method(made.get(), &hooks);
    SSL_CTX_set_select_certificate_cb(made.get(), [](const SSL_CLIENT_HELLO* hello) {
      compare_readings(*hello,
                       *static_cast<negotiation::ClientHello*>(SSL_get_app_data(hello->ssl)));
      return ssl_select_cert_error;
    });
    return made;
  }();
  const bssl::UniquePtr<SSL> tls(SSL_new(context.get()));
  SSL_set_app_data(tls.get(), &ours);
  REQUIRE(SSL_provide_quic_data(tls.get(), ssl_encryption_initial, message.data(), message.size()));
  SSL_accept(tls.get());
  ERR_clear_error();
}

class Door {
 public:
  explicit Door(uint8_t choice) : versions_(sets(choice)), listener_(versions_, bounds(), drops_) {}

  ~Door() {
    listener_.expire(now_.steady + 1min);
    REQUIRE(listener_.flights().size() == 0 && listener_.flights().bytes() == 0);
  }

  Verdict send(const Buffer& datagram) {
    Buffer reply = datagram;
    now_.steady += 1ms;
    Verdict verdict = listener_.receive({path_, {}, reply}, reply, now_);
    REQUIRE(listener_.flights().size() <= bounds().max_flights);
    REQUIRE(verdict.reply_size <= datagram.size());
    reply.resize(verdict.reply_size);
    REQUIRE(reply.empty() == (verdict.decision != Decision::close &&
                              verdict.decision != Decision::version_negotiation));
    if (verdict.decision == Decision::close) check_close(verdict, reply);
    if (verdict.decision == Decision::accept) check_accepted(*verdict.flight);
    return verdict;
  }

 private:
  static negotiation::VersionSets sets(uint8_t choice) {
    negotiation::VersionSets sets;
    if ((choice & 1) != 0) sets.acceptable = {(choice & 2) != 0 ? Version::v1 : Version::v2};
    if ((choice & 4) != 0) sets.prefer = negotiation::VersionSets::Prefer::server;
    return sets;
  }
  static negotiation::AdmissionSettings bounds() { return {.max_flights = 12}; }

  static void check_close(const Verdict& verdict, const Buffer& reply) {
    const auto packet = wire::read_long_packet(reply);
    REQUIRE(packet && packet->spec == verdict.flight->original);
    Buffer scratch(reply.size());
    const auto opened =
        crypto::InitialKeys(*packet->spec, verdict.flight->dcid.bytes(), crypto::Side::server)
            .open(*packet, 0, scratch);
    REQUIRE(opened.has_value());
    wire::Reader frame(opened->frames);
    REQUIRE(frame.u8() == 0x1c && wire::TransportError{frame.varint()} == verdict.error);
  }

  void check_accepted(negotiation::FirstFlight& flight) const {
    REQUIRE(wire::contains(versions_.acceptable, *flight.negotiated));
    const auto& asked = flight.hello.version_information;
    REQUIRE(*flight.negotiated == flight.original->version ||
            (asked && wire::contains(asked->available, *flight.negotiated)));
    REQUIRE(flight.datagrams.size() <= negotiation::FirstFlight::kMaxDatagrams);
    show_to_tls(*flight.reassembly.message(), flight.hello);
  }

  negotiation::VersionSets versions_;
  wire::DropCounters drops_;
  negotiation::Listener listener_;
  wire::Path path_ = path_from();
  base::Now now_{base::Instant{1000s}};
};

// Any frames, in packets of any layout.
void check_frames(Door door, Sender sender, Choices& choices) {
  Buffer datagram;
  for (int packets = 0; packets < 64 && !choices.empty(); ++packets) {
    const uint8_t how = choices.byte();
    if ((how & 1) != 0) sender.dcid = wire::to_buffer(choices.bytes(choices.byte() % 22));
    if ((how & 2) != 0) sender.header_dcid = Buffer(8, choices.byte());
    if ((how & 4) != 0) sender.token = wire::to_buffer(choices.short_run());
    if ((how & 8) != 0) {
      sender.number_size = 1 + choices.byte() % 4;
      sender.number = choices.number(sender.number_size);
    }
    const bool last = (how & 16) == 0;
    const size_t size = last ? 1200 - std::min<size_t>(datagram.size(), 1100) : 0;
    Buffer frames = wire::to_buffer(choices.run());
    if (frames.size() + sender.number_size < 4) frames.resize(3);
    datagram = datagram + ((how & 32) != 0   ? sender.zero_rtt()
                           : (how & 64) != 0 ? frames
                                             : sender.initial(frames, size));
    if (last) door.send(std::exchange(datagram, {}));
  }
}

// However a message is cut up, repeated and reordered, it earns what it would in one piece.
void check_message(uint8_t settings, Sender sender, Bytes cuts, Buffer message) {
  if (message.size() < 4) return;
  message.resize(std::min<size_t>(message.size(), 4 + wire::Reader(message).u32() % (1 << 24)));
  const Verdict whole = Door(settings).send(sender.initial(crypto_frame(message)));

  Door door(settings);
  Verdict verdict;
  for (Choices pieces(cuts); verdict.decision == Decision::incomplete && !pieces.empty();) {
    const size_t offset = pieces.number(2) % message.size();
    verdict = door.send(sender.initial(crypto_frame(message, offset, pieces.byte())));
  }
  if (verdict.decision == Decision::incomplete) {
    verdict = door.send(sender.initial(crypto_frame(message)));
  }
  REQUIRE(verdict.decision == whole.decision && verdict.reason == whole.reason);
  if (verdict.decision != Decision::accept) return;
  REQUIRE(verdict.flight->negotiated == whole.flight->negotiated);
  REQUIRE(wire::equal(*verdict.flight->reassembly.message(), message));
}

void check(Bytes input) {
  Choices choices(input);
  const uint8_t settings = choices.byte();
  const Sender sender{.version = (settings & 8) != 0 ? Version::v2 : Version::v1};
  if ((settings & 16) != 0) return check_frames(Door(settings), sender, choices);

  const Bytes cuts = choices.bytes(3 * (choices.byte() % 8));
  if ((settings & 32) != 0) {
    return check_message(settings, sender, cuts, wire::to_buffer(choices.rest()));
  }
  // Extensions alone, inside lengths that are right.
  Buffer extensions;
  while (!choices.empty()) {
    const uint8_t type = choices.byte();
    extensions = std::move(extensions) + extension(type, wire::to_buffer(choices.short_run()));
  }
  const Buffer start = hex("0303") + Buffer(32, 7) + hex("00000213010100");
  check_message(settings, sender, cuts, Buffer{1} + prefixed(3, start + prefixed(2, extensions)));
}

Seeds seeds() {
  const Buffer information = version_information({Version::v1, Version::v2, Version::v1});
  const Buffer hello = Hello{.parameters = information}.bytes();
  const auto packet = [](uint8_t how, const Buffer& frames) {
    return Buffer{how} + prefixed(2, frames);
  };
  return {hex("2002004060001040") + hello,
          hex("2900") + Hello{.alpn = {"doq", "h3"}, .padding = 30}.bytes(),
          hex("000000") + prefixed(1, hex("0004000001") + text("a")) + hex("10") +
              prefixed(1, hex("000302") + text("h3")) + hex("39") + prefixed(1, information),
          hex("10") + packet(0, hex("010000") + crypto_frame(hello)),
          hex("10") + packet(32, {}) + packet(16, crypto_frame(hello, 50)) +
              packet(0, hex("0305000101000000000000") + crypto_frame(hello, 0, 60)),
          hex("18") + packet(0, crypto_frame(hello, 0, 9)) + packet(0, hex("1c000000"))};
}

const Target kTarget("initial", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

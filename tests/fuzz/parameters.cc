// Transport parameters: our reading of version_information against ngtcp2's, the rewriting of it,
// and what an engine then does with the rest.
#include <ngtcp2/ngtcp2.h>

#include "engine/quic/engine.h"
#include "http/h3/server.h"
#include "negotiation/client_rules.h"
#include "negotiation/listener.h"
#include "tests/fuzz/target.h"
#include "tests/support/certificate.h"
#include "wire/reader.h"

namespace quicedge::fuzz {
namespace {

using negotiation::Codepoint;
using negotiation::read_version_information;
using negotiation::replace_version_information;
using Information = std::optional<negotiation::VersionInformation>;

bool same(const Information& a, const Information& b) {
  if (!a || !b) return !a && !b;
  return a->codepoint == b->codepoint && a->chosen == b->chosen && a->available == b->available;
}

// Says whether ngtcp2 takes them.
bool compare_with_ngtcp2(Bytes parameters, const Information& ours) {
  ngtcp2_transport_params theirs;
  if (ngtcp2_transport_params_decode(&theirs, parameters.data(), parameters.size()) != 0) {
    return false;
  }
  REQUIRE((theirs.version_info_present != 0) == (ours && ours->codepoint == Codepoint::rfc));
  if (theirs.version_info_present == 0) return true;
  const ngtcp2_version_info& information = theirs.version_info;
  REQUIRE(Version{information.chosen_version} == ours->chosen);
  wire::Reader list({information.available_versions, information.available_versionslen});
  for (const Version version : ours->available) REQUIRE(Version{list.u32()} == version);
  REQUIRE(list.finished());
  return true;
}

void check_client_rules(const Information& server, uint8_t choice) {
  const negotiation::ClientVersions client{{Version::v2, Version::v1},
                                           (choice & 1) != 0 ? Version::v2 : Version::v1,
                                           {Version::v2, Version::v1},
                                           (choice & 2) != 0};
  const Version negotiated = (choice & 4) != 0 ? Version::v2 : Version::v1;
  if (negotiation::validate_from_server(client, negotiated, server)) return;
  REQUIRE(negotiated == (server ? server->chosen : client.chosen));
  const bool downgraded = client.after_negotiation && client.chosen == Version::v1 && server &&
                          wire::contains(server->available, Version::v2);
  REQUIRE(!downgraded);
}

// A listener and an engine, and a client that falls silent after its first flight.
class Server : wire::DatagramSink, http::RequestHandler {
 public:
  void answer(const Buffer& flight) {
    Buffer reply = flight;
    auto verdict = listener_.receive({path_from(), {}, flight}, reply, now_);
    if (verdict.decision != negotiation::Verdict::Decision::accept) return;
    negotiated_ = *verdict.flight->negotiated;
    dcid_ = verdict.flight->dcid;
    engine_.accept(std::move(verdict.flight));
    for (int turns = 0; context_.stats.connections.value() > 0; ++turns) {
      REQUIRE(turns < 200 && now_.steady < kStart + 2min);
      timers_.set_now(now_);
      timers_.run_due();
      engine_.poll(1);
      if (!engine_.busy()) now_.steady = std::max(now_.steady, timers_.next_deadline());
    }
    REQUIRE(sent_ <= 3 * flight.size());
  }

 private:
  static constexpr base::Instant kStart{1000s};

  wire::MutableBytes reserve() override { return space_; }
  size_t max_payload(const wire::IpAddress&) const override { return space_.size(); }
  std::unique_ptr<http::Exchange> start(http::Request&&, http::Downstream&) override {
    fail("no request comes without a handshake", __FILE__, __LINE__);
  }
  void send(const wire::Path&, wire::Ecn, size_t size) override {
    sent_ += size;
    const auto packet = wire::read_long_packet(Bytes(space_).first(size));
    if (!packet) return;
    if (packet->type != wire::PacketType::initial) {
      return REQUIRE(packet->spec->version == negotiated_);
    }
    Buffer scratch(size);
    const crypto::InitialKeys keys(*packet->spec, dcid_.bytes(), crypto::Side::server);
    REQUIRE(keys.open(*packet, 0, scratch).has_value());
  }

  static std::shared_ptr<const engine::Settings> settings() {
    static const auto made = [] {
      auto settings = std::make_shared<engine::Settings>();
      settings->secrets = {*crypto::ClusterSecret::parse(std::string(64, '1'))};
      settings->tls.identities.add("*", make_certificate(), nullptr);
      return settings;
    }();
    return made;
  }

  base::Now now_{kStart, base::WallTime{1'800'000'000s}};
  Buffer space_ = Buffer(1452);
  size_t sent_ = 0;
  Version negotiated_{};
  wire::ConnectionId dcid_;
  base::TimerQueue timers_;
  wire::DropCounters drops_;
  crypto::IdIssuer ids_{settings()->secrets, {1, 0}};
  negotiation::Admission admission_{{}, settings()->secrets, ids_};
  negotiation::Listener listener_{{}, {}, drops_};
  http::Http3Server http3_{*this, {}};
  wire::Tracer tracer_;
  engine::Context context_{timers_, *this, drops_, tracer_, ids_, admission_, http3_, settings()};
  engine::Engine engine_{context_};
};

void check(Bytes input) {
  Choices choices(input);
  const uint8_t choice = choices.byte();
  const Buffer parameters = wire::to_buffer(choices.rest());
  Information found;
  if (read_version_information(parameters, found)) return;
  compare_with_ngtcp2(parameters, found);
  check_client_rules(found, choice);

  // As Transport::set_peer_parameters() does it. Nothing else may change.
  if (found) found->codepoint = Codepoint::rfc;
  const Buffer rewritten = replace_version_information(parameters, found);
  Information again;
  REQUIRE(!read_version_information(rewritten, again) && same(again, found));
  const Buffer rest = replace_version_information(parameters, std::nullopt);
  REQUIRE(found ? rest.size() < parameters.size() : rest == parameters);
  REQUIRE(wire::as_text(rewritten).starts_with(wire::as_text(rest)));
  if (!compare_with_ngtcp2(rewritten, found) || choice < 0xe0) return;

  Sender sender{.version = (choice & 1) != 0 ? Version::v2 : Version::v1};
  const Hello hello{.parameters = std::nullopt, .more_extensions = extension(0x39, parameters)};
  Server().answer(sender.initial(crypto_frame(hello.bytes())));
}

Seeds seeds() {
  Buffer usual = parameter(0x0f, Sender{}.scid) + parameter(0x0c, {}) + parameter(0x2ab2, {});
  for (const uint64_t id : {0x01, 0x03, 0x04, 0x05, 0x06, 0x07, 0x08, 0x09, 0x0b, 0x0e, 0x20}) {
    usual = usual + parameter(id, varint(1500));
  }
  const wire::VersionList both = {Version::v1, Version::v2, Version::v1};
  return {hex("e0") + usual + parameter(0x0a, varint(3)),
          hex("e0") + version_information(both) + usual,
          hex("e2") + usual + version_information(both, 0xff73db),
          hex("02") + version_information({Version::v2}, 0xff73db) + version_information(both),
          hex("e0") + parameter(0x0f, Sender{}.scid) + parameter(0x01, varint(1ULL << 61))};
}

const Target kTarget("parameters", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

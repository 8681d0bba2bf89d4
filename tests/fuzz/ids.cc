// QUIC-LB connection IDs, under any configurations: the codec, the router and our own issuer.
#include "balancer/id_router.h"
#include "crypto/id_issuer.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

using balancer::ServerId;
using crypto::QuicLbCodec;

struct Configuration {
  QuicLbCodec codec;
  std::vector<ServerId> servers;
};

std::optional<QuicLbCodec> read_codec(Choices& choices) {
  const uint8_t config = choices.byte() % 9;
  const size_t server_size = choices.byte() % 21;
  const size_t nonce_size = choices.byte() % 21;
  const Buffer key(choices.one_of({16, 0, 16, 15}), choices.byte());
  const auto codec = QuicLbCodec::create(config, server_size, nonce_size, key);
  REQUIRE(codec.has_value() == (config < 7 && server_size >= 1 && nonce_size >= 4 &&
                                server_size + nonce_size < 20 && key.size() != 15));
  return codec;
}

Buffer encode(Configuration& configuration, Bytes content) {
  const QuicLbCodec& codec = configuration.codec;
  QuicLbCodec::Plaintext text{};
  std::ranges::copy(content.first(std::min(content.size(), codec.id_size() - 1)), text.begin());
  const wire::ConnectionId id = codec.encode(text);
  REQUIRE(id.size() == codec.id_size() && codec.decode(id.bytes()) == text);
  REQUIRE(!codec.decode(id.bytes().first(id.size() - 1)));
  configuration.servers.push_back(ServerId::from(Bytes(text).first(codec.server_id_size())));
  return wire::to_buffer(id.bytes());
}

// A burst goes where a plain search would send each of its IDs.
void check_router(Choices& choices) {
  std::vector<Configuration> configurations;
  std::vector<Buffer> ids;
  balancer::IdRouter router;
  for (size_t left = 1 + choices.byte() % 3; left > 0; --left) {
    const auto codec = read_codec(choices);
    if (!codec || std::ranges::count(configurations, *codec, &Configuration::codec) > 0) continue;
    Configuration& added = configurations.emplace_back(Configuration{*codec});
    for (size_t servers = 1 + choices.byte() % 4; servers > 0; --servers) {
      ids.push_back(encode(added, choices.short_run()) + Buffer(choices.byte() % 4));
      router.add(*codec, added.servers.back(),
                 4 * (configurations.size() - 1) + added.servers.size() - 1);
    }
  }
  while (!choices.empty() && ids.size() < balancer::IdRouter::kMaxBurst) {
    ids.push_back(wire::to_buffer(choices.bytes(choices.byte() % 24)));
  }

  std::vector<std::optional<balancer::IdRouter::Found>> found(ids.size());
  router.route(std::vector<Bytes>(ids.begin(), ids.end()), found);
  for (size_t i = 0; i < ids.size(); ++i) {
    std::optional<size_t> expected;
    for (size_t n = 0; n < configurations.size() && !expected; ++n) {
      const auto& [codec, servers] = configurations[n];
      const auto text = codec.decode(ids[i]);
      if (!text) continue;
      REQUIRE(wire::equal(codec.encode(*text).bytes().subspan(1),
                          Bytes(ids[i]).subspan(1, codec.id_size() - 1)));
      const auto server =
          std::ranges::find(servers, ServerId::from(Bytes(*text).first(codec.server_id_size())));
      if (server == servers.end()) continue;
      expected = 4 * n + (server - servers.begin());
      REQUIRE(found[i] && found[i]->id_size == codec.id_size());
    }
    REQUIRE(found[i] ? found[i]->server == expected : !expected);
  }
}

// An ID keeps its owner and its reset token through a few changes of the secret.
void check_issuer(Choices& choices) {
  const auto secrets = [&] {
    const std::string digits = wire::to_hex(Buffer(32, choices.byte()));
    return crypto::ClusterSecrets{*crypto::ClusterSecret::parse(digits)};
  };
  const crypto::IdIssuer::Owner self{static_cast<uint32_t>(choices.number(4)), choices.byte(),
                                     choices.byte()};
  crypto::IdIssuer issuer(secrets(), self);
  const wire::ConnectionId id = issuer.issue();
  const crypto::ResetToken token = issuer.reset_token(id.bytes());
  for (size_t changes = choices.byte() % 5; changes > 0; --changes) issuer.rekey(secrets());
  REQUIRE(issuer.owner_of(id.bytes()) == self && issuer.reset_token(id.bytes()) == token);

  const Buffer other = wire::to_buffer(choices.rest());
  if (!issuer.owner_of(other)) return;
  REQUIRE(other.size() >= crypto::IdIssuer::kIdSize);
  REQUIRE(issuer.reset_token(other) != token ||
          wire::equal(Bytes(other).first(id.size()), id.bytes()));
}

void check(Bytes input) {
  Choices choices(input);
  (choices.byte() < 200 ? check_router : check_issuer)(choices);
}

Seeds seeds() {
  const Buffer server = hex("00") + prefixed(1, hex("ed793a51d49b8f5f")) + hex("02");
  return {hex("0000") + hex("0003040011") + server + prefixed(1, hex("0720b1d07b359d3c")),
          hex("0002") + hex("0108080011") + server + hex("020a050011") + server +
              hex("0202040101") + server,
          hex("ff0000000100021102"
              "2233") +
              Buffer(20, 0x50)};
}

const Target kTarget("ids", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

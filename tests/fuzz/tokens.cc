// Address tokens and session tickets: what was sealed opens, and nothing else does.
#include "crypto/ticket.h"
#include "negotiation/admission.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

using crypto::Token;
using std::chrono::seconds;

constexpr base::WallTime kNow{1'800'000'000s};

crypto::ClusterSecret secret(char digit) {
  return *crypto::ClusterSecret::parse(std::string(64, digit));
}

// One change to a copy, or none.
Buffer altered(Buffer bytes, Choices& choices) {
  const size_t place = choices.byte();
  switch (choices.byte() % 8) {
    case 1: bytes.resize(place); break;
    case 2: bytes = wire::to_buffer(choices.short_run()); break;
    case 3:
      if (!bytes.empty()) bytes[place % bytes.size()] ^= choices.byte();
      break;
    default: break;
  }
  return bytes;
}

wire::IpAddress address(Choices& choices) {
  Buffer bytes(choices.one_of({4, 16}));
  std::ranges::copy(choices.bytes(bytes.size()), bytes.begin());
  return wire::IpAddress::from(bytes);
}

// The format knows an IPv4 address as the IPv6 one that begins with it and goes on in zeros.
bool same_client(const wire::IpAddress& a, const wire::IpAddress& b) {
  Buffer first = wire::to_buffer(a.bytes());
  Buffer second = wire::to_buffer(b.bytes());
  first.resize(16);
  second.resize(16);
  return first == second;
}

void check_token(Choices& choices, const crypto::ClusterSecrets& openers, bool known,
                 seconds later) {
  const Token token{choices.one_of({Token::Kind::retry, Token::Kind::new_token}),
                    kNow + seconds(choices.number(2)), choices.one_of({Version::v1, Version::v2}),
                    wire::ConnectionId(choices.bytes(choices.byte() % 21)),
                    static_cast<uint16_t>(choices.byte())};
  const bool retry = token.kind == Token::Kind::retry;
  const wire::IpAddress client = address(choices);
  const Buffer id = wire::to_buffer(choices.bytes(choices.byte() % 21));
  Buffer sealed(crypto::TokenCodec::kMaxSize);
  wire::Writer out(sealed);
  crypto::TokenCodec({secret('1')}).seal(token, client, id, kNow, out);
  REQUIRE(out.ok());
  sealed.resize(out.size());

  const Buffer shown = altered(sealed, choices);
  Buffer shown_id = altered(id, choices);
  shown_id.resize(std::min(shown_id.size(), wire::ConnectionId::kMaxSize));
  const wire::Endpoint from{choices.byte() < 200 ? client : address(choices), choices.byte()};
  const bool genuine =
      known && shown == sealed && same_client(client, from.address) && (!retry || shown_id == id);
  const auto opened = crypto::TokenCodec(openers).open(shown, from.address, shown_id, kNow + later);
  REQUIRE(genuine || !opened);
  REQUIRE(!genuine || opened || later < -crypto::TokenCodec::kEpoch ||
          later > crypto::TokenCodec::kMaxLifetime);
  if (opened) {
    REQUIRE(opened->kind == token.kind && opened->expiry == token.expiry);
    REQUIRE(opened->version == token.version);
    REQUIRE(!retry || (opened->port == token.port && opened->original_dcid == token.original_dcid));
  }

  crypto::IdIssuer ids(openers, {});
  const wire::LongPacket initial{
      .spec = wire::find_version(Version::v1), .dcid = shown_id, .token = shown};
  const auto proof =
      negotiation::Admission({}, openers, ids).examine_token(initial, from, kNow + later);
  const bool good = opened && token.version == Version::v1 && kNow + later <= token.expiry + 2s &&
                    (!retry || from.port == token.port);
  REQUIRE(good == (proof && proof->kind != negotiation::AddressProof::Kind::none));
  REQUIRE(proof || (opened && retry));
}

// Behind the encryption: whoever shares the secret may be another release, or a Retry service.
void check_token_body(Choices& choices) {
  const uint64_t epoch = kNow.time_since_epoch() / crypto::TokenCodec::kEpoch;
  Buffer material(16 + 12);
  secret('1').derive("token", epoch, material);
  const bool retry = choices.byte() % 2 == 0;
  const Buffer head = integer((retry ? 0 : 0x80) | (epoch & 0x7f), 1) + Buffer(12);
  const wire::IpAddress client{{0x20, 0x01}};
  const Bytes body = choices.rest();
  Buffer sealed(body.size() + crypto::kTagSize);
  crypto::Aead(crypto::Suite::aes128_gcm, Bytes(material).first(16))
      .seal(Bytes(material).last(12), wire::to_buffer(client.octets) + head + Buffer(retry), body,
            sealed.data());
  sealed = head + sealed;

  const auto opened = crypto::TokenCodec({secret('1')}).open(sealed, client, {}, kNow);
  const size_t id_size = retry && body.size() > 8 ? body[8] : 0;
  const size_t needed = retry ? 8 + 1 + id_size + 2 + 4 : 8 + 4;
  REQUIRE(!opened || body.size() >= needed);
  const uint64_t expiry = Choices(body).number(8);
  REQUIRE(opened || body.size() < needed || sealed.size() > crypto::TokenCodec::kMaxSize ||
          id_size > wire::ConnectionId::kMaxSize || expiry > UINT32_MAX);
  if (!opened) return;
  REQUIRE(opened->original_dcid.size() == id_size);
  REQUIRE(static_cast<uint64_t>(opened->expiry.time_since_epoch() / 1s) == expiry);
  crypto::IdIssuer ids({secret('1')}, {});
  negotiation::Admission({}, {secret('1')}, ids)
      .examine_token({.spec = wire::find_version(Version::v1), .token = sealed}, {client}, kNow);
}

void check_ticket(Choices& choices, const crypto::ClusterSecrets& openers, bool known,
                  seconds later) {
  constexpr seconds kLifetime = 24h;
  const Buffer binding = wire::to_buffer(choices.short_run());
  const Bytes session = choices.short_run();
  const bool in_place = session.size() % 2 != 0;
  Buffer ticket = wire::to_buffer(session) + Buffer(crypto::kTicketOverhead);
  crypto::TicketKeys().seal({secret('1')}, binding,
                            in_place ? Bytes(ticket).first(session.size()) : session, kNow,
                            ticket.data());

  const Buffer shown = altered(ticket, choices);
  const Buffer shown_binding = altered(binding, choices);
  const size_t size = shown.size() - std::min(shown.size(), crypto::kTicketOverhead);
  Buffer out = in_place ? shown : Buffer(size);
  const bool opened = crypto::TicketKeys().open(openers, shown_binding, in_place ? out : shown,
                                                kNow + later, kLifetime, out.data());
  out.resize(size);
  const bool genuine = known && shown == ticket && shown_binding == binding;
  REQUIRE(!opened || (genuine && wire::equal(out, session)));
  REQUIRE(!opened || later < kLifetime + crypto::kTicketEpoch);
  REQUIRE(opened || !genuine || later < -crypto::kTicketEpoch || later > kLifetime);
}

void check(Bytes input) {
  Choices choices(input);
  const uint8_t kind = choices.byte();
  if (kind % 3 == 0) return check_token_body(choices);
  crypto::ClusterSecrets openers = {secret('2')};
  const bool known = kind < 200;
  if (known) openers.insert(kind < 100 ? openers.begin() : openers.end(), secret('1'));
  const seconds later = seconds(choices.number(3) % 400'000) - 3h;
  (kind % 3 == 1 ? check_token : check_ticket)(choices, openers, known, later);
}

Seeds seeds() {
  const Buffer at_once = integer(3 * 3600, 3);
  const Buffer expiry = integer(1'800'000'005, 8);
  const Buffer id = prefixed(1, Sender{}.dcid);
  return {hex("0000") + expiry + id + hex("000000000001"),
          hex("0001") + Buffer(12, 0x7f),  // an expiry that no clock can hold
          hex("0000") + expiry + prefixed(1, Buffer(21)) + Buffer(6),
          hex("0001") + expiry + hex("00000001"),
          hex("01") + at_once + hex("00000a00") + id + hex("0000c0000201") + id + Buffer(6),
          hex("67") + at_once + hex("01ffff00000001") + Buffer(16, 0x20) + id + hex("050301"),
          hex("65") + at_once + id + prefixed(1, text("in place!")) + Buffer(4),
          hex("02") + at_once + id + prefixed(1, text("a session")) + Buffer(4)};
}

const Target kTarget("tokens", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

#include <gtest/gtest.h>
#include <sys/stat.h>

#include <random>
#include <set>
#include <thread>

#include "crypto/id_issuer.h"
#include "crypto/kernels/initial_sha.h"
#include "crypto/replay_filter.h"
#include "crypto/ticket.h"
#include "crypto/token.h"
#include "tests/support/flights.h"
#include "tests/support/vectors.h"

namespace quicedge::testing {
namespace {

using namespace std::chrono_literals;
using namespace crypto;
using wire::to_hex;

const ClusterSecret kOld = *ClusterSecret::parse(std::string(64, '1'));
const ClusterSecret kNew = *ClusterSecret::parse(std::string(64, '2'));
const wire::IpAddress kClient = *wire::IpAddress::parse("192.0.2.1");
constexpr base::WallTime kNoon{1'800'000'000s};

class Vectors : public ::testing::TestWithParam<VersionVectors> {
 protected:
  static void expect_keys(const KeyMaterial& keys, const KeyVector& expected) {
    EXPECT_EQ(to_hex(keys.key()), expected.key);
    EXPECT_EQ(to_hex(keys.iv), expected.iv);
    EXPECT_EQ(to_hex(keys.hp()), expected.hp);
  }

  const wire::VersionSpec& spec = *wire::find_version(GetParam().version);
  Buffer space = Buffer(1500);
  wire::Writer out{space};
};

INSTANTIATE_TEST_SUITE_P(Rfc9001And9369, Vectors, ::testing::ValuesIn(kVectors),
                         [](const auto& test) { return wire::to_string(test.param.version); });

TEST_P(Vectors, InitialKeysAreThePublishedOnes) {
  expect_keys(derive_initial_keys(spec, hex(kDcid), Side::client), GetParam().client);
  expect_keys(derive_initial_keys(spec, hex(kDcid), Side::server), GetParam().server);
}

TEST_P(Vectors, TheClientInitialOpensAndNoChangedByteOfItDoes) {
  Buffer packet = hex(GetParam().client_packet);
  const InitialKeys keys(spec, hex(kDcid), Side::client);
  const auto opened = keys.open(*wire::read_long_packet(packet), 0, space);
  ASSERT_TRUE(opened);
  EXPECT_EQ(opened->number, 2U);
  EXPECT_TRUE(to_hex(opened->frames).starts_with(kClientFrames));
  for (uint8_t& byte : packet) {
    byte ^= 1;
    const auto changed = wire::read_long_packet(packet);
    EXPECT_FALSE(changed && keys.open(*changed, 0, space)) << &byte - packet.data();
    byte ^= 1;
  }
}

TEST_P(Vectors, TheServerInitialEncryptsToThePublishedBytes) {
  InitialKeys(spec, hex(kDcid), Side::server)
      .seal({.scid = hex(kServerId), .number = 1, .number_size = 2}, hex(kServerFrames), out);
  EXPECT_EQ(to_hex(out.written()), GetParam().server_packet);
}

TEST_P(Vectors, RetryHasItsVersionsOwnTag) {
  const Buffer packet = hex(GetParam().retry_packet);
  out.bytes(Bytes(packet).first(packet.size() - kTagSize));
  append_retry_tag(spec, hex(kDcid), out);
  EXPECT_EQ(to_hex(out.written()), GetParam().retry_packet);
}

TEST_P(Vectors, ChaChaProtectsTheShortHeaderPacket) {
  const KeyMaterial keys = derive_keys(spec, Suite::chacha20_poly1305, hex(kChachaSecret));
  expect_keys(keys, GetParam().chacha);
  Nonce nonce = keys.iv;
  const Buffer number = integer(654360564, 4);
  for (size_t i = 0; i < 4; ++i) nonce[8 + i] ^= number[i];

  Buffer packet = hex("4200bff4") + Buffer(1 + kTagSize);
  Aead(keys.suite, keys.key()).seal(nonce, Bytes(packet).first(4), hex("01"), &packet[4]);
  const auto mask = HeaderProtection(keys.suite, keys.hp()).mask(Bytes(packet).last<kSampleSize>());
  packet[0] ^= mask[0] & 0x1f;
  for (size_t i = 1; i < 4; ++i) packet[i] ^= mask[i];
  EXPECT_EQ(to_hex(packet), GetParam().chacha_packet);
}

TEST_P(Vectors, KeyUpdateUsesItsVersionsOwnLabel) {
  Buffer next(32);
  derive_next_secret(spec, Suite::chacha20_poly1305, hex(kChachaSecret), next);
  EXPECT_EQ(to_hex(next), GetParam().chacha_next_secret);
}

Buffer noise(size_t size) {
  static std::mt19937 random(1);
  Buffer bytes(size);
  std::ranges::generate(bytes, std::ref(random));
  return bytes;
}

TEST(Kernels, DeriveTheInitialKeysThatBoringSslDoes) {
  if (!kernels::has_sha_extensions()) GTEST_SKIP() << "this machine has no SHA extensions";
  for (size_t round = 0; round < 420; ++round) {
    const Buffer dcid = noise(round % 21);
    for (const wire::VersionSpec& spec : wire::kVersions) {
      for (const Side side : {Side::client, Side::server}) {
        const KeyMaterial ours = kernels::derive_initial_keys(spec, dcid, side);
        const KeyMaterial theirs = derive_initial_keys_plainly(spec, dcid, side);
        ASSERT_EQ(std::tie(ours.key_space, ours.hp_space, ours.iv),
                  std::tie(theirs.key_space, theirs.hp_space, theirs.iv));
      }
    }
  }
}

// Once for each width of vector that this machine has.
using VectorGcm = ::testing::TestWithParam<kernels::VectorGcm::Kernel>;
INSTANTIATE_TEST_SUITE_P(Widths, VectorGcm,
                         ::testing::ValuesIn(kernels::VectorGcm::kernels().begin(),
                                             kernels::VectorGcm::kernels().end()));
GTEST_ALLOW_UNINSTANTIATED_PARAMETERIZED_TEST(VectorGcm);

#ifdef __x86_64__
TEST(Kernels, Avx512IsAmongThoseTestedWhereTheCpuHasIt) {
  if (!__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("vaes"))
    GTEST_SKIP() << "this machine has no AVX-512 with VAES";
  EXPECT_EQ(kernels::VectorGcm::kernels().size(), 2);
}
#endif

TEST_P(VectorGcm, EncryptsAndDecryptsAsBoringSslDoesAtEverySize) {
  for (size_t size = 0; size < 9000; size += size < 1500 ? 1 : 97) {
    const Buffer key = noise(16), nonce = noise(12), associated = noise(size * 7 % 600),
                 plaintext = noise(size);
    const kernels::VectorGcm kernel(GetParam(), key);
    Buffer ours(size + kTagSize + 1, 0xee), theirs = ours;
    kernel.seal(nonce, associated, plaintext, ours.data());
    Aead(Suite::aes128_gcm, key).seal(nonce, associated, plaintext, theirs.data());
    ASSERT_EQ(ours, theirs) << size;

    ours.pop_back();
    theirs = ours;
    ASSERT_TRUE(kernel.open(nonce, associated, ours, ours.data()));
    ASSERT_TRUE(wire::equal(Bytes(ours).first(size), plaintext));
    theirs[size * 13 % theirs.size()] ^= 1 << size % 8;
    ASSERT_FALSE(kernel.open(nonce, associated, theirs, ours.data()));
  }
}

TEST_P(VectorGcm, TagsAssociatedDataAloneAndEncryptsOneBlockAsBoringSslDoes) {
  for (size_t size = 0; size < 600; ++size) {
    const Buffer key = noise(16), nonce = noise(12), associated = noise(size), sample = noise(16);
    Buffer ours(kTagSize), theirs(kTagSize);
    kernels::VectorGcm(GetParam(), key).seal(nonce, associated, {}, ours.data());
    Aead(Suite::aes128_gcm, key).seal(nonce, associated, {}, theirs.data());
    ASSERT_EQ(ours, theirs) << size;

    kernels::VectorGcm::Block block;
    std::ranges::copy(key, block.begin());
    block = GetParam().encrypt_once(block, Bytes(sample).first<16>());
    const auto mask = HeaderProtection(Suite::aes128_gcm, key).mask(Bytes(sample).first<16>());
    ASSERT_TRUE(wire::equal(Bytes(block).first(mask.size()), mask));
  }
}

TEST(QuicLb, EncodesAndDecodesThePublishedIds) {
  for (const QuicLbVector& vector : kQuicLbVectors) {
    const auto codec = QuicLbCodec::create(vector.config_id, vector.server_id.size() / 2,
                                           vector.nonce.size() / 2, hex(vector.key));
    QuicLbCodec::Plaintext plaintext{};
    std::ranges::copy(hex(vector.server_id) + hex(vector.nonce), plaintext.begin());
    EXPECT_EQ(to_hex(codec->encode(plaintext).bytes()), vector.id);
    EXPECT_EQ(codec->decode(hex(vector.id)), plaintext);
    EXPECT_FALSE(codec->decode(hex(vector.id.substr(0, vector.id.size() - 2))));
  }
}

TEST(QuicLb, RefusesConfigurationsOutsideTheDraft) {
  EXPECT_FALSE(QuicLbCodec::create(7, 2, 8, {}));
  EXPECT_FALSE(QuicLbCodec::create(0, 0, 8, {}));
  EXPECT_FALSE(QuicLbCodec::create(0, 2, 3, {}));
  EXPECT_FALSE(QuicLbCodec::create(0, 10, 10, {}));
  EXPECT_FALSE(QuicLbCodec::create(0, 2, 8, Buffer(15)));
}

TEST(IdIssuer, EveryIdRoutesToItsOwnerForAnyNumberOfWorkers) {
  const IdIssuer reader({kOld}, {9, 0});
  std::set<std::string> seen;
  for (uint8_t worker : {0, 1, 2, 6, 255}) {
    IdIssuer issuer({kOld}, {7, worker});
    for (int i = 0; i < 300; ++i) {
      const auto id = issuer.issue();
      EXPECT_EQ(reader.owner_of(id.bytes()), issuer.self());
      EXPECT_TRUE(seen.insert(to_hex(id.bytes())).second);
    }
  }
}

TEST(IdIssuer, KeepsIdsAndResetTokensAcrossANewSecret) {
  IdIssuer issuer({kOld}, {7, 2});
  const auto id = issuer.issue();
  const ResetToken token = issuer.reset_token(id.bytes());
  EXPECT_NE(token, issuer.reset_token(issuer.issue().bytes()));
  issuer.rekey({kNew});
  EXPECT_EQ(issuer.owner_of(id.bytes()), issuer.self());
  EXPECT_EQ(issuer.reset_token(id.bytes()), token);
  EXPECT_EQ(IdIssuer({kNew, kOld}, {7, 0}).reset_token(id.bytes()), token);
  EXPECT_NE(IdIssuer({kNew}, {7, 0}).owner_of(id.bytes()), issuer.self());
}

Buffer seal(TokenCodec& codec, const Token& token, base::WallTime now = kNoon) {
  Buffer sealed(TokenCodec::kMaxSize);
  wire::Writer out(sealed);
  codec.seal(token, kClient, hex("aabb"), now, out);
  sealed.resize(out.size());
  return sealed;
}

const Token kRetryToken{Token::Kind::retry, kNoon + 10s, Version::v2,
                        wire::ConnectionId(hex(kDcid)), 50000};

TEST(Token, HasTheLayoutOfTheRetryOffloadDraft) {
  TokenCodec codec({kOld});
  const Buffer sealed = seal(codec, kRetryToken);
  const uint64_t epoch = kNoon.time_since_epoch() / 15min;
  EXPECT_EQ(sealed[0], epoch % 128);

  Buffer material(28);
  kOld.derive("token", epoch, material);
  Buffer nonce(material.begin() + 16, material.end());
  for (size_t i = 0; i < 12; ++i) nonce[i] ^= sealed[1 + i];
  const Buffer associated =
      hex("c0000201") + Buffer(12) + Buffer(sealed.begin(), sealed.begin() + 13) + hex("02aabb");
  Buffer body(sealed.size() - 13 - kTagSize);
  ASSERT_TRUE(Aead(Suite::aes128_gcm, Bytes(material).first(16))
                  .open(nonce, associated, Bytes(sealed).subspan(13), body.data()));
  EXPECT_EQ(body, integer(1'800'000'010, 8) + prefixed(1, hex(kDcid)) + integer(50000, 2) +
                      hex("6b3343cf"));
}

TEST(Token, DecryptsOnAnyInstanceWithTheSecretAndOnlyForItsAddress) {
  TokenCodec sealer({kOld});
  TokenCodec other({kNew, kOld});
  Buffer sealed = seal(sealer, kRetryToken);
  for (const base::Duration later :
       {base::Duration(-2s), base::Duration(0s), base::Duration(25h)}) {
    EXPECT_EQ(other.open(sealed, kClient, hex("aabb"), kNoon + later).value().port, 50000);
  }
  EXPECT_FALSE(TokenCodec({kNew}).open(sealed, kClient, hex("aabb"), kNoon));
  EXPECT_FALSE(other.open(sealed, *wire::IpAddress::parse("192.0.2.2"), hex("aabb"), kNoon));
  EXPECT_FALSE(other.open(sealed, kClient, hex("aabc"), kNoon));
  for (size_t i = 0; i < sealed.size(); ++i) {
    EXPECT_FALSE(other.open(Bytes(sealed).first(i), kClient, hex("aabb"), kNoon));
    sealed[i] ^= 0x80;
    EXPECT_FALSE(other.open(sealed, kClient, hex("aabb"), kNoon));
    sealed[i] ^= 0x80;
  }
}

TEST(Ticket, DecryptsWithItsBindingUntilItsKeyExpires) {
  const Buffer session = text("a session");
  Buffer ticket(session.size() + kTicketOverhead);
  TicketKeys keys;
  keys.seal({kOld}, text("here"), session, kNoon, ticket.data());
  Buffer out(session.size());
  EXPECT_TRUE(keys.open({kNew, kOld}, text("here"), ticket, kNoon + 23h, 24h, out.data()));
  EXPECT_EQ(out, session);
  EXPECT_FALSE(keys.open({kOld}, text("here"), ticket, kNoon + 25h, 24h, out.data()));
  EXPECT_FALSE(keys.open({kOld}, text("there"), ticket, kNoon, 24h, out.data()));
  EXPECT_FALSE(keys.open({kNew}, text("here"), ticket, kNoon, 24h, out.data()));
  for (size_t size = 0; size < ticket.size(); ++size) {
    EXPECT_FALSE(
        keys.open({kOld}, text("here"), Bytes(ticket).first(size), kNoon, 24h, out.data()));
  }

  Buffer later(ticket.size());
  keys.seal({kOld}, text("here"), session, kNoon + 1h, later.data());
  std::copy_n(ticket.begin(), 5, later.begin());
  EXPECT_FALSE(keys.open({kOld}, text("here"), later, kNoon, 24h, out.data()))
      << "one key for two hours";
}

// What clients hold must stay readable in every later release. Never change these values.
TEST(StoredFormats, StayReadable) {
  TokenCodec codec({kOld});
  EXPECT_EQ(codec
                .open(hex("004948eee5fa5a42e4561229c3db53be5600549c90e8e1ae524014a4f61e83d5488cdc18"
                          "f6f9d235c9920f81309be760ebe378a9"),
                      kClient, hex("aabb"), kNoon)
                .value()
                .original_dcid,
            kRetryToken.original_dcid);
  EXPECT_EQ(codec
                .open(hex("8041a0309fb7aad5e5f50c0550ad72ba41cc93a1781ed10ae20538e2219108d015dbca85"
                          "6a56bb07f7"),
                      kClient, {}, kNoon)
                .value()
                .version,
            Version::v1);

  Buffer session(9);
  EXPECT_TRUE(TicketKeys().open(
      {kOld}, text("here"),
      hex("010007a120a653d74afd7abc5fd214ae0ba6cb2575b6456b1fc703653670d00e0d1cc73a4bbcb6b0100b"),
      kNoon, 24h, session.data()));

  const IdIssuer issuer({kOld}, {7, 2});
  const Buffer id = hex("b098c29a0c36854a7f7be5cecbce3309fe");
  EXPECT_EQ(issuer.owner_of(id), issuer.self());
  EXPECT_EQ(to_hex(issuer.reset_token(id)), "66ccb7fa2fd2c829f9025ea640244153");
}

TEST(ReplayFilter, RemembersForItsWindow) {
  ReplayFilter filter(1024);
  const base::Instant start{1000s};
  EXPECT_TRUE(filter.first_use(text("a"), start));
  EXPECT_TRUE(filter.first_use(text("b"), start));
  EXPECT_FALSE(filter.first_use(text("a"), start + 121s));
  EXPECT_TRUE(filter.first_use(text("a"), start + 125s));
}

TEST(ReplayFilter, TakesAllItsMemoryAtOnce) {
  const ReplayFilter filter;
  struct stat file{};
  ASSERT_EQ(fstat(filter.descriptor(), &file), 0);
  EXPECT_GE(file.st_blocks * 512, 8 << 20);
}

TEST(ReplayFilter, RefusesRatherThanForgetsWhenFull) {
  ReplayFilter filter(8);
  int accepted = 0;
  for (int round = 0; round < 2; ++round) {
    for (int i = 0; i < 20; ++i) accepted += filter.first_use(integer(i, 4), base::Instant{1000s});
  }
  EXPECT_EQ(accepted, 8);
}

TEST(ReplayFilter, LetsAValueThroughAtMostOnceAmongRacingWorkers) {
  ReplayFilter filter;
  std::vector<std::atomic<int>> uses(20000);
  const auto race = [&] {
    for (size_t i = 0; i < uses.size(); ++i)
      uses[i] += filter.first_use(integer(i, 4), base::Instant{1000s});
  };
  std::thread rival(race);
  race();
  rival.join();
  EXPECT_EQ(std::count(uses.begin(), uses.end(), 2), 0);
  EXPECT_GT(std::count(uses.begin(), uses.end(), 1), 19000);
}

}  // namespace
}  // namespace quicedge::testing

#include <numeric>
#include <set>

#include "negotiation/client_rules.h"
#include "tests/unit/negotiation/edge.h"

namespace quicedge::testing {
namespace {

using namespace negotiation;
using wire::VersionList;

constexpr Version v1 = Version::v1;
constexpr Version v2 = Version::v2;
constexpr Version kReserved{0x1a2a3a4a};
constexpr Version kUnknown{0xff00001d};
constexpr uint64_t kDraft = 0xff73db;

Buffer long_packet(Version version, const Buffer& dcid = Buffer(8, 1), const Buffer& scid = {},
                   size_t size = 1200) {
  Buffer packet = Buffer{0x80} + integer(static_cast<uint32_t>(version), 4) + prefixed(1, dcid) +
                  prefixed(1, scid);
  packet.resize(size);
  return packet;
}

VersionList listed_in(const Buffer& reply) {
  const wire::Invariants header = wire::read_invariants(reply).value();
  EXPECT_EQ(header.version, Version::negotiation);
  VersionList versions;
  for (wire::Reader reader(header.rest); !reader.empty();)
    versions.push_back(Version{reader.u32()});
  return versions;
}

std::optional<Version> negotiated(const VersionSets& sets, Version original,
                                  VersionList available) {
  available.insert(available.begin(), original);
  const Verdict verdict =
      Edge(sets).send(Hello{.parameters = version_information(available)}, {original});
  return verdict.flight->negotiated;
}

TEST(VersionNegotiation, EchoesAndSwapsIdsOfEverySize) {
  Edge edge;
  for (size_t size = 0; size <= 255; ++size) {
    for (const size_t other : {size_t{0}, size_t{8}, 255 - size, size_t{255}}) {
      Buffer dcid(size), scid(other);
      std::iota(dcid.begin(), dcid.end(), 1);
      std::iota(scid.begin(), scid.end(), 101);
      edge.send(long_packet(kUnknown, dcid, scid));
      const wire::Invariants header = wire::read_invariants(edge.reply).value();
      ASSERT_EQ(wire::to_buffer(header.dcid), scid);
      ASSERT_EQ(wire::to_buffer(header.scid), dcid);
      ASSERT_EQ(header.first_byte & 0xc0, 0xc0);
    }
  }
}

TEST(VersionNegotiation, ListsTheOfferedVersionsAndAReservedOneThatVaries) {
  Edge edge({.acceptable = {v2, v1}, .offered = {v1}, .fully_deployed = {}});
  std::set<Version> reserved;
  for (int i = 0; i < 20; ++i) {
    edge.send(long_packet(kUnknown));
    const VersionList listed = listed_in(edge.reply);
    ASSERT_EQ(listed.size(), 2U);
    EXPECT_EQ(listed[0], v1);
    EXPECT_TRUE(wire::is_reserved(listed[1]));
    reserved.insert(listed[1]);
  }
  EXPECT_GT(reserved.size(), 10U);
}

TEST(VersionNegotiation, NeverListsTheVersionThatTheClientSent) {
  for (const Version sent : {kReserved, v1}) {
    Buffer reply(100);
    reply.resize(
        write_version_negotiation({.version = sent}, VersionList{v2, v1}, 0x10203040, reply));
    EXPECT_FALSE(wire::contains(listed_in(reply), sent));
  }
}

TEST(VersionNegotiation, NeverAnswersItsOwnKindOrASmallDatagram) {
  Edge edge;
  EXPECT_EQ(edge.send(long_packet(Version::negotiation)).reply_size, 0U);
  EXPECT_EQ(edge.send(long_packet(kUnknown, {}, {}, 1199)).reply_size, 0U);
  EXPECT_EQ(edge.drops[Drop::server_packet], 1U);
  EXPECT_EQ(edge.drops[Drop::small_datagram], 1U);
}

TEST(CompatibleNegotiation, FollowsTheClientsOrderOrTheServers) {
  const VersionSets by_server{.prefer = VersionSets::Prefer::server};
  EXPECT_EQ(negotiated({}, v1, {v2, v1}), v2);
  EXPECT_EQ(negotiated({}, v1, {v1, v2}), v1);
  EXPECT_EQ(negotiated({}, v2, {v1, v2}), v1);
  EXPECT_EQ(negotiated(by_server, v1, {v1, v2}), v2);
  EXPECT_EQ(negotiated(by_server, v1, {v1}), v1);
  EXPECT_EQ(Edge(by_server).send(Hello{}).flight->negotiated, v1);
}

TEST(CompatibleNegotiation, SkipsReservedUnknownAndUnacceptableVersions) {
  EXPECT_EQ(negotiated({}, v1, {kReserved, kUnknown, v2, v1}), v2);
  EXPECT_EQ(negotiated({.acceptable = {v1}}, v1, {v2, v1}), v1);
  EXPECT_EQ(negotiated({.acceptable = {kUnknown, v1}}, v1, {kUnknown, v1}), v1);
}

TEST(CompatibleNegotiation, TakesAnAcceptableVersionThatIsNotOfferedUnlessToldOtherwise) {
  VersionSets sets{.acceptable = {v2, v1}, .offered = {v1}};
  EXPECT_EQ(negotiated(sets, v1, {v2, v1}), v2);
  sets.switch_among_fully_deployed = true;
  EXPECT_EQ(negotiated(sets, v1, {v2, v1}), v1);
  EXPECT_EQ(negotiated(sets, v2, {v1, v2}), v2);
  sets.acceptable = {v1};
  EXPECT_EQ(negotiated(sets, v2, {v2, v1}), v1);
  EXPECT_EQ(negotiated({.switch_among_fully_deployed = true}, v1, {v2, v1}), v2);
}

TEST(CompatibleNegotiation, ConvertsAFlightThatIsNotAcceptableOrElseSendsVersionNegotiation) {
  const VersionSets only_v2{.acceptable = {v2}};
  EXPECT_EQ(negotiated(only_v2, v1, {v1, v2}), v2);
  for (const Buffer& parameters : {Buffer{}, version_information({v1, v1})}) {
    Edge edge(only_v2);
    EXPECT_EQ(edge.send(Hello{.parameters = parameters, .padding = 1500}).decision,
              Decision::version_negotiation);
    EXPECT_EQ(listed_in(edge.reply).front(), v2);
  }
}

TEST(CompatibleNegotiation, NeverSendsVersionNegotiationAfterARetry) {
  const AdmissionSettings always{.retry = AdmissionSettings::Retry::always};
  Edge edge({.acceptable = {v2}}, always);
  EXPECT_EQ(edge.send(Hello{}).decision, Decision::version_negotiation);

  const Hello convertible{.parameters = version_information({v1, v1, v2})};
  EXPECT_EQ(edge.send(convertible).decision, Decision::retry);
  const Sender sender = edge.after_retry();
  EXPECT_EQ(edge.send(convertible, sender).flight->negotiated, v2);

  // As when the instance that sent the Retry packet accepts v1, and this one does not.
  EXPECT_EQ(edge.send(Hello{}, sender).decision, Decision::close);
  EXPECT_EQ(edge.close_code(sender), TransportError::version_negotiation_error);
}

TEST(VersionInformation, IsReadUnderBothCodepointsAndTheRfcCodepointWins) {
  const Buffer draft = version_information({v1, v2, v1}, kDraft);
  const Buffer rfc = version_information({v1, v1});
  const Verdict alone = Edge().send(Hello{.parameters = draft});
  EXPECT_EQ(alone.flight->hello.version_information->codepoint, Codepoint::draft);
  EXPECT_EQ(alone.flight->negotiated, v2);
  for (const Buffer& both : {draft + rfc, rfc + draft, parameter(kDraft, {1}) + rfc}) {
    const Verdict verdict = Edge().send(Hello{.parameters = both});
    EXPECT_EQ(verdict.flight->hello.version_information->codepoint, Codepoint::rfc);
    EXPECT_EQ(verdict.flight->negotiated, v1);
  }
}

TEST(VersionInformation, ThatIsMalformedClosesWithTransportParameterError) {
  for (const uint64_t id : {uint64_t{0x11}, kDraft}) {
    const Buffer good = version_information({v1, v1}, id);
    for (const Buffer& parameters :
         {parameter(id, {}), parameter(id, hex("000001")), parameter(id, hex("000000010000000100")),
          version_information({v1}, id), version_information({v1, v2}, id),
          version_information({Version{0}, v1}, id), version_information({v1, v1, Version{0}}, id),
          good + good, Buffer(good.begin(), good.end() - 1)}) {
      Edge edge;
      EXPECT_EQ(edge.send(Hello{.parameters = parameters}).decision, Decision::close);
      EXPECT_EQ(edge.close_code(), TransportError::transport_parameter_error)
          << wire::to_hex(parameters);
    }
  }
}

TEST(VersionInformation, WithAnotherChosenVersionClosesWithItsCodepointsError) {
  for (const auto& [original, chosen] : {std::pair{v1, v2}, {v2, v1}}) {
    Edge edge;
    edge.send(Hello{.parameters = version_information({chosen, v1, v2})}, {original});
    EXPECT_EQ(edge.close_code({original}), TransportError{0x11});
    edge.send(Hello{.parameters = version_information({chosen, v1, v2}, kDraft)}, {original});
    EXPECT_EQ(edge.close_code({original}), TransportError{0x53f8});
  }
}

TEST(VersionInformation, ReplacesBothCodepointsAndMayDeclareNothing) {
  const Buffer other = parameter(0x0f, hex("aa"));
  const Buffer before =
      version_information({v1, v1}, kDraft) + other + version_information({v1, v1});
  EXPECT_EQ(replace_version_information(before, {{Codepoint::draft, v2, {}}}),
            other + hex("80ff73db046b3343cf"));
  EXPECT_EQ(replace_version_information(before, std::nullopt), other);
}

TEST(ClientRules, IgnoreVersionNegotiationThatCannotBeMeantForTheAttempt) {
  const ClientVersions client{{v2, v1}, v2, {v2}};
  const auto read = [](const ClientVersions& reader, std::string_view packet) {
    return read_version_negotiation(reader, hex("dd"), hex("cc"), hex(packet));
  };
  EXPECT_EQ(read(client, "800000000001cc01dd00000001"), VersionList{v1});
  EXPECT_EQ(read(client, "bf0000000001cc01dd00000001"), VersionList{v1});
  for (const char* packet : {"800000000001cc01dd", "800000000001cc01dd0000000100",
                             "800000000001dd01cc00000001", "800000000001cc01dd000000016b3343cf"}) {
    EXPECT_FALSE(read(client, packet)) << packet;
  }
  EXPECT_FALSE(read({{v2, v1}, v2, {v2}, true}, "800000000001cc01dd00000001"));
}

TEST(ClientRules, SelectTheBestCommonVersionOrGiveUp) {
  EXPECT_EQ(select_version(VersionList{v2, v1}, VersionList{kReserved, v1, v2}), v2);
  EXPECT_FALSE(select_version(VersionList{v2, v1}, VersionList{kUnknown}));
}

bool passes(const ClientVersions& client, Version version,
            const std::optional<VersionList>& declared) {
  std::optional<VersionInformation> server;
  if (declared)
    server = {Codepoint::rfc, declared->front(), {declared->begin() + 1, declared->end()}};
  const auto refusal = validate_from_server(client, version, server);
  EXPECT_TRUE(!refusal || refusal->error == TransportError::version_negotiation_error);
  return !refusal;
}

TEST(ClientRules, HoldTheServerToItsChosenVersion) {
  const ClientVersions client{{v2, v1}, v1, {v2, v1}};
  EXPECT_TRUE(passes(client, v2, VersionList{v2}));
  EXPECT_TRUE(passes(client, v1, std::nullopt));
  EXPECT_FALSE(passes(client, v2, std::nullopt));
  EXPECT_FALSE(passes(client, v2, VersionList{v1, v1}));
  EXPECT_FALSE(passes({{v2, v1}, v1, {v1}}, v2, VersionList{v2, v2}));
}

TEST(ClientRules, DetectADowngradeAfterVersionNegotiation) {
  const ClientVersions client{{v2, v1}, v1, {v2, v1}, true};
  EXPECT_TRUE(passes(client, v1, VersionList{v1, v1}));
  EXPECT_TRUE(passes(client, v1, VersionList{v1, kUnknown}));
  EXPECT_FALSE(passes(client, v1, VersionList{v1, v1, v2}));
  EXPECT_FALSE(passes(client, v1, VersionList{v1}));
  EXPECT_FALSE(passes(client, v2, VersionList{v2, v1}));
}

TEST(ClientRules, ExcuseOnlyVersion1FromVersionInformation) {
  EXPECT_TRUE(passes({{v2, v1}, v1, {v1}, true}, v1, std::nullopt));
  EXPECT_FALSE(passes({{v2, v1}, v2, {v2}, true}, v2, std::nullopt));
}

}  // namespace
}  // namespace quicedge::testing

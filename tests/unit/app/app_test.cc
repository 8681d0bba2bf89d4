#include <gmock/gmock.h>

#include <random>

#include "app/admin/metrics.h"
#include "app/config/document.h"
#include "app/config/text.h"
#include "app/config/units.h"
#include "app/config/versions.h"
#include "app/inspect/finding.h"
#include "app/inspect/frame.h"

namespace quicedge::app::config {
namespace {

using namespace std::literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using wire::Version;

class File {
 public:
  explicit File(const std::string& text) : parsed_(document_.parse(text)) {}

  Table root() { return {document_, document_.root()}; }
  Value operator[](std::string_view key) { return root()[key]; }

  std::vector<std::string> problems() {
    if (parsed_) document_.finish();
    return problems_.lines();
  }

 private:
  Problems problems_{"f"};
  Document document_{"/etc/quicedge/f", problems_};
  bool parsed_;
};

TEST(Text, EveryEncodingAndLineEndGivesTheSameText) {
  for (const std::string_view bytes :
       {"a\xc3\xa9\n"sv, "\xef\xbb\xbf\x61\xc3\xa9\r\n"sv, "a\xc3\xa9\r"sv,
        "\xff\xfe\x61\0\xe9\0\r\0\n\0"sv, "\xfe\xff\0a\0\xe9\0\n"sv, "a\0\xe9\0\n\0"sv,
        "\xff\xfe\0\0a\0\0\0\xe9\0\0\0\n\0\0\0"sv}) {
    EXPECT_EQ(decode_text(bytes).text, "a\xc3\xa9\n") << wire::printable(bytes);
  }
}

TEST(Text, BinaryOversizedAndMisencodedFilesAreReported) {
  EXPECT_THAT(decode_text("\xff\xfe\x61\0\x62"sv).error, HasSubstr("UTF-16"));
  EXPECT_THAT(decode_text("\177ELF\2\1\1\0"sv).error, HasSubstr("binary"));
  EXPECT_THAT(read_text("/dev/zero").error, HasSubstr("4 MiB"));
  EXPECT_THAT(File("a = 1\n# caf\xe9\n").problems(),
              ElementsAre(HasSubstr("f:2: error: this is not UTF-8")));
}

TEST(Units, DurationsAndSizesTakeTheirUsualForms) {
  EXPECT_EQ(parse_duration("30s"), 30s);
  EXPECT_EQ(parse_duration("1.5 MIN"), 90s);
  EXPECT_EQ(parse_duration("1h 30m"), 90min);
  EXPECT_EQ(parse_duration("0"), 0s);
  EXPECT_EQ(parse_size("64MiB"), 64U << 20);
  EXPECT_EQ(parse_size("1.5 kb"), 1500U);
  EXPECT_EQ(parse_size("1200"), 1200U);
  for (const char* text : {"", "30", "-1s", "s", "nan s", "1,5s", "1e9s", "1h30"}) {
    EXPECT_EQ(parse_duration(text), std::nullopt) << text;
  }
  for (const char* text : {"", "-1", "MiB", "1 MiB 2", "1,024"}) {
    EXPECT_EQ(parse_size(text), std::nullopt) << text;
  }
}

TEST(Reader, AValueOutOfRangeIsAbsentAndReportedWithTheRange) {
  File file("a = 300\nb = \"99999999999999999999d\"\nc = 30\nd = \"9000000TiB\"\ne = 1.0");
  EXPECT_FALSE(file["a"].integer<uint8_t>());
  EXPECT_FALSE(file["b"].duration());
  EXPECT_FALSE(file["c"].duration());
  EXPECT_FALSE(file["d"].size(1024, 1 << 20));
  EXPECT_FALSE(file["e"].integer());
  EXPECT_THAT(file.problems(),
              ElementsAre("f:1: error: a: 300 is invalid; expected an integer from 0 to 255",
                          HasSubstr(R"(from "1ms" to "365d")"), HasSubstr("with a unit"),
                          HasSubstr(R"(from "1KiB" to "1MiB")"), HasSubstr("1.0 is invalid")));
}

TEST(Reader, VersionsHostsAndPathsAreNormalized) {
  File file(R"(versions = ["V1", 1, "0x00000001", " v1 ", 0x1]
               hosts = ["*.BÜCHER.Example.", "*.xn--bcher-kva.example", "*.bücher。example"]
               path = "keys/a.pem")");
  ASSERT_EQ(file["versions"].list().size(), 5U);
  for (const Value& item : file["versions"].list()) EXPECT_EQ(item.version(), Version::v1);
  for (const Value& item : file["hosts"].list()) EXPECT_EQ(item.host(), "*.xn--bcher-kva.example");
  EXPECT_EQ(file["path"].path(), "/etc/quicedge/keys/a.pem");
  EXPECT_THAT(file.problems(), IsEmpty());
}

TEST(Reader, InvalidHostNamesAreRejected) {
  File file(
      R"(hosts = ["", "a..b", "https://a.b", "a.b:443", "a.*.b", "*a.b", "a b", 7, "é\u0000"])");
  for (const Value& item : file["hosts"].list()) EXPECT_EQ(item.host(), std::nullopt);
  EXPECT_EQ(file.problems().size(), 9U);
}

TEST(Reader, AnUnknownKeyGetsTheNearestKnownOneAndIsNotAlsoMissing) {
  File file("[a]\nadress = 1\nport = 2\n\"\\u001b[2J\" = 3\n[b]\n");
  file["a"].table()["address"].required("1");
  file["b"].table()["port"].required("443");
  EXPECT_THAT(file.problems(),
              ElementsAre(R"(f:2: error: a.adress: unknown key; did you mean "address"?)",
                          "f:3: error: a.port: unknown key; it belongs in the b section",
                          R"(f:4: error: a.\x1b[2J: unknown key; valid keys here: address)",
                          "f:5: error: b.port: missing; add port = 443"));
}

TEST(Reader, SyntaxAndValueErrorsAreReportedTogether) {
  File file("a = 30s\nb = “x”\nc = true\nc = false\nd = \"no\"\n");
  for (const char* key : {"a", "b", "c", "d"}) file[key].boolean();
  EXPECT_THAT(file.problems(), ElementsAre(R"(f:1: error: a: a string needs quotes; use a = "30s")",
                                           HasSubstr("f:2: error: b: this line has typographic"),
                                           HasSubstr("f:4: error: c: cannot redefine"),
                                           HasSubstr("f:5: error: d: \"no\" is invalid")));
}

TEST(Reader, DeepNestingIsRejectedButDotsInStringsAreNot) {
  std::string dotted = "a";
  for (int i = 0; i < 500'000; ++i) dotted += ".'a'";
  for (const std::string& text :
       {dotted + "=1", "[" + dotted + "]", "a=" + std::string(99999, '[')}) {
    EXPECT_THAT(File(text).problems(), ElementsAre(HasSubstr("levels deep")));
  }
  File file("a = \"\"\"\n" + dotted + "\"\"\" # " + dotted);
  EXPECT_EQ(file["a"].string(), dotted);
}

TEST(Reader, RandomSyntaxNeverCrashesTheParser) {
  const std::array pieces = {"a",  "versions", "=",      " = ", "[",    "]",          "{", "}",
                             "\"", "'",        "\"\"\"", "\n",  "\n",   ".",          ",", "#",
                             "\\", "1",        "0x",     "-",   "é",    "1979-05-27", ":", "T",
                             "+",  "_",        "inf",    "e",   "true", " "};
  std::mt19937 random(1);
  for (int round = 0; round < 20'000; ++round) {
    std::string text;
    for (size_t n = random() % 12; n > 0; --n) text += pieces[random() % pieces.size()];
    File file(text);
    read_versions(file.root());
    for (const std::string& line : file.problems()) ASSERT_THAT(line, testing::StartsWith("f:"));
  }
}

TEST(Versions, EachSetDefaultsToTheOneAboveAndFullyDeployedMayBeEmpty) {
  File file("[versions]\nacceptable = [1, 2]\nfully_deployed = []");
  const auto sets = read_versions(file.root());
  EXPECT_THAT(sets.offered, ElementsAre(Version::v1, Version::v2));
  EXPECT_THAT(sets.fully_deployed, IsEmpty());
  EXPECT_THAT(file.problems(), IsEmpty());
}

TEST(Versions, SetsThatContradictEachOtherAreRefused) {
  for (const auto& [text, cause] : std::initializer_list<std::pair<std::string, std::string>>{
           {"acceptable = []", "no client could connect"},
           {"offered = []", "would offer nothing"},
           {"acceptable = [1, \"v1\"]", "listed twice"},
           {"acceptable = [\"0x1a2a3a4a\"]", "a supported QUIC version"},
           {"acceptable = [1]\noffered = [1, 2]", "v2 is not in acceptable"},
           {"offered = [1]\nfully_deployed = [2]", "v2 is not in offered"}}) {
    File file("[versions]\n" + text);
    read_versions(file.root());
    EXPECT_THAT(file.problems(), ElementsAre(HasSubstr(cause))) << text;
  }
}

TEST(Metrics, WorkersAreSummedAndLabelsAreEscaped) {
  base::Histogram histogram;
  histogram.record(2ms);
  Metrics metrics;
  for (int worker = 0; worker < 2; ++worker) {
    metrics.counter("a_total", "A.", {{"pool", "x\"\\\n"}}, 3'000'000'001);
    metrics.histogram("b_seconds", "B.", {}, histogram);
  }
  const std::string text = metrics.to_prometheus();
  EXPECT_THAT(text, HasSubstr(R"(quicedge_a_total{pool="x\"\\\n"} 6000000002)"));
  EXPECT_THAT(text,
              HasSubstr("_bucket{le=\"0.001\"} 0\nquicedge_b_seconds_bucket{le=\"0.0025\"} 2\n"));
  EXPECT_THAT(text,
              HasSubstr("\"+Inf\"} 2\nquicedge_b_seconds_sum 0.004\nquicedge_b_seconds_count 2\n"));
}

TEST(Finding, NamesFromACaptureAreEscaped) {
  const Finding finding{.server_name = "a\"\\\n\x1b[2J\xff"s, .alpn = {"h3\r\0"s}};
  EXPECT_THAT(to_json(finding),
              HasSubstr(R"("sni":"a\"\\\u000a\u001b[2J\u00ff","alpn":["h3\u000d\u0000"])"));
  EXPECT_THAT(to_table_row(finding), HasSubstr(R"(a"\x5c\x0a\x1b[2J\xff)"));
  EXPECT_THAT(to_table_row(finding), HasSubstr(R"(h3\x0d\x00)"));
}

TEST(Frame, ATruncatedFrameIsNeverReadPastItsEnd) {
  const wire::Buffer frame = *wire::from_hex(
      "020000000001020000000002810000070800"              // Ethernet and a VLAN tag
      "460000240000400040110000c0000201c000020201010101"  // IPv4 with options
      "138801bb000c0000c0ffee00");
  for (size_t size = 0; size <= frame.size(); ++size) {
    const auto datagram = find_datagram(1, wire::Bytes(frame).first(size));
    ASSERT_EQ(datagram.has_value(), size >= frame.size() - 4) << size;
    if (!datagram) continue;
    EXPECT_EQ(datagram->size, 4U);
    EXPECT_EQ(datagram->payload.size(), size + 4 - frame.size());
    EXPECT_EQ(datagram->source.to_string(), "192.0.2.1:5000");
  }
}

}  // namespace
}  // namespace quicedge::app::config

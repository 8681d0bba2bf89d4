// The small parsers. An input's first byte chooses one.
#include <sys/socket.h>

#include "app/acme/client.h"
#include "app/upgrade/legacy.h"
#include "crypto/ech.h"
#include "http/fields.h"
#include "http/h3/priority.h"
#include "http/request.h"
#include "proxy/compression/choice.h"
#include "proxy/placeholders.h"
#include "proxy/upstream/dns.h"
#include "tests/fuzz/target.h"
#include "wire/host_name.h"
#include "wire/proxy_header.h"

namespace quicedge::fuzz {
namespace {

constexpr char kEnd = '|';  // of a part of the input

// However TCP splits it, it is incomplete until its last byte, and then means the same.
void check_proxy_header(Choices& choices) {
  using enum wire::ProxyHeader::Status;
  const auto protocol = choices.one_of({wire::ProxiedProtocol::tcp, wire::ProxiedProtocol::udp});
  const size_t cut = choices.byte();
  const Bytes bytes = choices.rest();
  const wire::ProxyHeader header = read_proxy_header(bytes, protocol);
  if (header.status != complete) return;
  REQUIRE(header.size <= bytes.size());
  const wire::ProxyHeader part =
      read_proxy_header(wire::to_buffer(bytes.first(std::min(cut, bytes.size()))), protocol);
  REQUIRE(cut < header.size ? part.status == incomplete : part.client == header.client);
  if (!header.client) return;
  const wire::BinaryProxyHeader ours(*header.client, *header.client, protocol);
  REQUIRE(read_proxy_header(ours.bytes(), protocol).client == header.client);
}

void check_service_records(Choices& choices) {
  const proxy::ServiceRecords records = proxy::read_service_records(choices.rest());
  REQUIRE(records.ttl.value_or(0) <= INT32_MAX && (records.ttl || records.targets.empty()));
  for (const auto& [host, target] : records.targets)
    REQUIRE(!host.empty() && is_printable_ascii(host) && target.port > 0 && target.weight > 0);
}

// What an authority says outside its JSON's syntax: a URL, Retry-After, and two times.
void check_acme(Choices& choices) {
  if (const auto url = app::acme::Url::parse(choices.until(kEnd))) {
    REQUIRE(is_printable_ascii(url->authority + url->target) && url->target.starts_with('/'));
    REQUIRE(url->port > 0 && (wire::IpAddress::parse(url->host) || wire::is_host_name(url->host)));
  }
  const base::Duration wait =
      app::acme::Response{.fields = {{"retry-after", choices.until(kEnd)}}}.retry_after();
  REQUIRE(wait >= 0s && wait <= 7 * 24h);
  const auto start = app::acme::parse_time(std::string(choices.until(kEnd)));
  const auto end = app::acme::parse_time(std::string(choices.until(kEnd)));
  if (start && end) REQUIRE((*start < *end) == (*end - *start > 0s));
}

void check_ech_file(Choices& choices) try {
  const crypto::EchKey key = crypto::EchKey::from_pem(wire::as_text(choices.rest()));
  REQUIRE(is_printable_ascii(key.public_name()));
  const crypto::EchKeys usable({&key, 1});
} catch (const std::invalid_argument& error) {
  REQUIRE(is_printable_ascii(error.what()));
}

// An old process's messages in an upgrade, each on a line.
void check_legacy(Choices& choices) {
  std::array<int, 2> ends{};
  REQUIRE(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, ends.data()) == 0);
  app::Channel channel{base::Descriptor(ends[0])};
  for (const base::Descriptor old(ends[1]); !choices.empty();) {
    const std::string_view message = choices.until('\n');
    send(old.get(), message.data(), message.size(), 0);
  }
  const auto first = channel.receive();
  if (!first) return;
  try {
    const app::Legacy legacy = receive_legacy(channel, *first);
    REQUIRE(legacy.workers >= 1 && legacy.workers <= dataplane::kMaxWorkers);
  } catch (const std::exception& error) {
    REQUIRE(*error.what() != '\0');
  }
}

void check_redirects(const http::Request& request) {
  const auto location = [&](std::string_view format) {
    std::string made =
        proxy::format_location(balancer::Template::parse(format), request, request.path);
    REQUIRE(is_printable_ascii(made) && made.find_first_of(" \\#\"<>") == std::string::npos);
    return made;
  };
  REQUIRE(!location("{path}{query}").starts_with("//") && !location("/{path}").starts_with("//"));
  REQUIRE(location("https://a.test{path}{query}").starts_with("https://a.test/"));
  REQUIRE(location("/in?to={host}{path}{query}").find_first_of("&=?", 7) == std::string::npos);
}

// What a route's rules read of a request and its response, and what they make of it.
void check_rules(Choices& choices) {
  http::Request request{.method = "GET", .scheme = "https", .ended = true};
  request.authority = choices.until(kEnd);
  request.path = choices.until(kEnd);
  request.server_name = choices.until(kEnd);
  const unsigned status = choices.one_of({200U, 304U, 206U});
  http::Fields response;
  for (http::Fields* fields : {&request.fields, &response}) {
    for (std::string_view name; !(name = choices.until(kEnd)).empty();)
      fields->add(name, choices.until(kEnd));
  }
  REQUIRE(http::h3::Priority::parse(request.fields.find("priority").value_or("")).urgency <= 7);
  const bool is_valid = http::validate_request(request) == 0;
  static const auto kAll = balancer::Template::parse("{sni} {host} {path} {query}");
  const std::string header = proxy::format_header(kAll, request);
  REQUIRE(is_printable_ascii(header) && http::trimmed(header) == header);
  if (!is_valid) return;
  check_redirects(request);

  const auto coding = proxy::choose_coding({}, request, status, response);
  if (!coding) return;
  REQUIRE(status == 200 && request.fields.contains("accept-encoding") && response.contains("vary"));
  proxy::describe_coding(*coding, response);
  REQUIRE(!response.contains("content-length") &&
          !proxy::choose_coding({}, request, 200, response));
  REQUIRE(response.find("etag").value_or("W/").starts_with("W/"));
}

void check(Bytes input) {
  Choices choices(input);
  choices.one_of({check_proxy_header, check_service_records, check_acme, check_ech_file,
                  check_legacy, check_rules})(choices);
}

Seeds seeds() {
  const wire::Path path = path_from();
  const wire::BinaryProxyHeader binary(path.remote, path.local, wire::ProxiedProtocol::udp);
  const std::string process =
      R"("type":"process","name":1,"pid":2,"mac":"020000000001","endpoints":[["192.0.2.1",443]])";
  return {
      hex("000010") + text("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET"),
      hex("000010") + text("PROXY TCP6 ::1 2001:db8::1 65535 443\r\n"),
      hex("000110") + wire::to_buffer(binary.bytes()),
      hex("01000181800001000100000000025f6801610000210001"
          "c00c002100010000003c000a000100021f900162c00f"),
      hex("02") + text("https://[::1]:14000/dir|Wed, 21 Oct 2026 07:28:00 GMT|"
                       "1970-01-02T04:00:00Z|2200-01-03T04:00:00.5+01:00"),
      hex("02") + text("https://a.test|120|1900-01-01T00:00:00Z|2200-12-31T00:00:00Z"),
      hex("03") + text(crypto::EchKey::generate_pem("a.test")),
      hex("04") + text(R"({"version":1,"workers":2,"driver":1,"device":"d","process":{)" + process +
                       R"(},"id_secrets":[")" + std::string(64, '1') +
                       R"("],"own_secret":"","watchdog":5,"admin":"127.0.0.1:1"})" + "\n{" +
                       process + "}\n" + R"({"type":"health","servers":[["p","s",true,false,7]]})" +
                       "\n" + R"({"type":"end"})"),
      hex("05") + text("a.test:1|//b/%5c\\?c=d&e|sni|0accept-encoding|gzip;q=0.5, br, *;q=0|"
                       "priority|u=1;a=\"\\\",\", i||content-type|text/html; a|etag|\"1\"|"),
      hex("05") + text("[::1]|/||1if-none-match|W/\"1\"||etag|\"1\"|vary|*|")};
}

const Target kTarget("texts", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

// A configuration file, and one file that it may name. It gives errors that are safe to print, or
// settings that the workers can trust.
#include "app/config/config.h"

#include <openssl/ec_key.h>
#include <openssl/pem.h>

#include "app/config/text.h"
#include "balancer/route_table.h"
#include "http/fields.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

using namespace app::config;

constexpr std::string_view kDivider = "\n#other\n";

// While this exists, no path leads to a file of the machine.
struct Files {
  std::string_view config;
  std::string_view other;
};
thread_local const Files* files = nullptr;

std::string new_chain_and_key() {
  const bssl::UniquePtr<EC_KEY> curve_key(EC_KEY_new_by_curve_name(NID_X9_62_prime256v1));
  EC_KEY_generate_key(curve_key.get());
  const bssl::UniquePtr<EVP_PKEY> key(EVP_PKEY_new());
  EVP_PKEY_set1_EC_KEY(key.get(), curve_key.get());
  const bssl::UniquePtr<X509> certificate(X509_new());
  X509_gmtime_adj(X509_getm_notBefore(certificate.get()), 0);
  X509_gmtime_adj(X509_getm_notAfter(certificate.get()), 86400);
  X509_set_pubkey(certificate.get(), key.get());
  X509_sign(certificate.get(), key.get(), EVP_sha256());
  const bssl::UniquePtr<BIO> file(BIO_new(BIO_s_mem()));
  PEM_write_bio_X509(file.get(), certificate.get());
  PEM_write_bio_PrivateKey(file.get(), key.get(), nullptr, nullptr, 0, nullptr, nullptr);
  const uint8_t* data = nullptr;
  size_t size = 0;
  BIO_mem_contents(file.get(), &data, &size);
  return std::string(wire::as_text({data, size}));
}

std::optional<std::string_view> content_of(std::string_view path) {
  static const std::string pem = new_chain_and_key();
  static const std::string secret(64, '1');
  if (path.ends_with("edge.toml")) return files->config;
  if (path.ends_with("other")) return files->other;
  if (path.ends_with(".pem")) return pem;
  if (path.ends_with(".secret")) return secret;
  return std::nullopt;
}

}  // namespace

// The linker leads the product's calls here.
extern "C" FILE* __real_fopen64(const char* path, const char* mode);
extern "C" FILE* __wrap_fopen64(const char* path, const char* mode) {
  if (files == nullptr) return __real_fopen64(path, mode);
  const auto content = content_of(path);
  errno = ENOENT;
  if (!content) return nullptr;
  return fmemopen(const_cast<char*>(content->empty() ? "" : content->data()), content->size(), "r");
}

namespace {

void check_edits(const balancer::HeaderEdits& edits) {
  for (const auto& [name, value] : edits.set) {
    REQUIRE(http::is_token(name) && name == lower_case(name) && http::is_field_value(value));
    REQUIRE(!http::is_hop_by_hop(name) && name != "content-length");
  }
}

void check_routes(const balancer::RoutingSettings& routing) {
  for (const balancer::Route& route : routing.routes) {
    REQUIRE(!route.pool || *route.pool < routing.pools.size());
    REQUIRE(route.passthrough == (route.pool && routing.pools[*route.pool].passes_through()));
    REQUIRE(route.respond.status >= 200 && route.respond.status <= 599);
    REQUIRE(route.path_prefix.starts_with('/'));
    check_edits(route.rules.request_headers);
    check_edits(route.rules.response_headers);
  }
  const balancer::RouteTable table(routing.routes);
  for (const balancer::PoolSettings& pool : routing.pools) {
    REQUIRE(!pool.servers.empty() && pool.quic.idle_timeout > 0s);
    REQUIRE(!pool.health_check || pool.health_check->interval > 0s);
  }
}

void check_settings(const Config& config) {
  const dataplane::Settings& device = config.dataplane;
  REQUIRE(device.workers >= 1 && device.workers <= dataplane::kMaxWorkers);
  REQUIRE(device.cores.empty() || device.cores.size() == device.workers);
  REQUIRE(!device.listeners.empty() && device.listeners.size() <= dataplane::kMaxListeners);
  for (const auto& [address, port] : device.listeners)
    REQUIRE(address.can_be_a_peer() && port != 0);
  REQUIRE(!device.device.empty() && device.device.find('\0') == std::string::npos);
  REQUIRE(!config.routing.routes.empty());
  check_routes(config.routing);
}

void check_versions(const negotiation::VersionSets& sets) {
  REQUIRE(!sets.acceptable.empty());
  for (const Version version : sets.acceptable) REQUIRE(wire::find_version(version) != nullptr);
  for (const Version version : sets.offered) REQUIRE(wire::contains(sets.acceptable, version));
  for (const Version version : sets.fully_deployed) REQUIRE(wire::contains(sets.offered, version));
}

void check(Bytes input) {
  Choices choices(input);
  const Scope scope = choices.one_of({Scope::whole, Scope::versions, Scope::whole_or_versions});
  const std::string_view all = wire::as_text(choices.rest());
  const size_t end = std::min(all.find(kDivider), all.size());
  const Files given{all.substr(0, end), all.substr(std::min(end + kDivider.size(), all.size()))};
  Problems problems("edge.toml");
  files = &given;
  const auto config = load("/nowhere/edge.toml", problems, scope);
  files = nullptr;

  REQUIRE(config.has_value() == (problems.errors() == 0));
  const std::vector<std::string> lines = problems.lines();
  REQUIRE(config || !lines.empty());
  for (const std::string& line : lines) {
    REQUIRE(std::ranges::none_of(line, [](uint8_t c) { return c < ' ' || c == 0x7f; }));
    REQUIRE(find_invalid_utf8(line) == std::string::npos);
  }
  if (config) check_versions(config->versions);
  if (config && scope == Scope::whole) check_settings(*config);
}

// With the examples, these have every key.
constexpr std::string_view kStart = R"([dataplane]
driver = "memif"
device = "@a"
[[listener]]
address = "192.0.2.10:443"
)";
constexpr std::array<std::string_view, 4> kSections = {
    R"([[route]]
alpn = "doq"
pool = "q"
[pool.q]
protocol = "quic"
servers = [{ address = "192.0.2.53:853", weight = 2, server_id = 7 }]
idle_timeout = "2min"
quic_lb = [{ config_id = 1, server_id_length = 2, nonce_length = 6, key_file = "other" }]
health_check = { host = "a", alpn = ["doq"], interval = "1s", timeout = "500ms", fall = 2, rise = 1 }
#other
00112233445566778899aabbccddeeff
)",
    R"([[certificate]]
chain = "a.pem"
hosts = ["*.bücher.example"]
client_ca = "a.pem"
client_auth = "optional"
[[route]]
path_prefix = "/a"
pool = "h"
request_headers = { set = { "Host" = "b" }, format = { "Y" = "{{{client_ip}" }, remove = ["X"] }
replace_prefix = "/"
methods = ["GET"]
match_headers = { "A" = ["b"] }
[[route]]
name = "moved"
path = "/b"
redirect = { to = "/{path}?{query}", status = 301 }
[route_defaults]
allow = ["all", "10.0.0.0/8"]
rate_limit = { requests = 1, per = "1s", burst = 2 }
max_body = "1MiB"
compress = { types = ["text/*"], codings = ["br"], min_size = 1 }
error_pages = { 404 = "a.pem" }
[pool.h]
servers = ["a:80", "unix:s", { address = "[::1]:80", weight = 1 }]
balance = "client_hash"
connect_timeout = "1.5s"
keepalive_connections = 1
retries = 0
eject_for = "1h"
tls = true
tls_ca = "a.pem"
tls_server_name = "a"
health_check = { path = "/up", host = "a" }
)",
    R"([versions]
acceptable = ["v2", 1]
offered = ["0x6b3343cf"]
fully_deployed = []
switch_among = "fully_deployed"
[tls]
ticket_lifetime = "7d"
packets_per_key = 100
[transport]
congestion = "bbr"
stream_window = "1.5MiB"
max_useless_packets = 100
[admission]
retry = "never"
max_flight_bytes = 1000000
blocked_source_ports = [0, 53]
[cluster]
secret_file = "other"
#other
1111111111111111111111111111111111111111111111111111111111111111 # new
)",
    R"([access_log]
path = "-"
format = "combined"
[process]
user = "nobody"
drain_timeout = "0s"
log_level = "debug"
[admin]
address = "[::1]:9464"
[[route]]
respond = { status = 204 }
response_headers.set.a = 'b'
)"};

constexpr std::string_view kEchSections = R"([[certificate]]
chain = "a.pem"
[tls]
ech_keys = ["other"]
[[route]]
pool = "p"
[pool.p]
protocol = "http3"
servers = ["127.0.0.1:443"]
tls_verify = false)";

Seeds seeds() {
  Seeds all = {hex("01fffe") + Buffer{'[', 0, 'a', 0, ']', 0, '\r', 0, '\n', 0}};
  for (const Buffer& example : project_files("examples", ".toml")) {
    all.push_back(Buffer{0} + example);
  }
  for (const std::string_view sections : kSections) {
    all.push_back(Buffer{0} + text(kStart) + text(sections));
  }
  all.push_back(Buffer{0} + text(kStart) + text(kEchSections) + text(kDivider) +
                text(crypto::EchKey::generate_pem("cover.test")));
  return all;
}

const Target kTarget("config", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz

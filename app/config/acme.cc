#include "app/config/acme.h"

#include <fmt/core.h>

#include "crypto/signing_key.h"

namespace quicedge::app::config {
namespace {

using namespace std::chrono_literals;
using acme::Challenge;

constexpr size_t kMaxHosts = 100;  // as at Let's Encrypt
// So short that an alert on the expiry metric also tells of a certificate that never came.
constexpr long kPlaceholderSeconds = 3600;

void read_directory(const Table& table, acme::Settings& settings) {
  assign(settings.directory, table["directory"].string());
  if (!acme::Url::parse(settings.directory)) {
    table["directory"].error(
        R"(not an https URL; write one such as "https://acme.example/directory")");
  }
  const Value ca = table["directory_ca"];
  const auto pem = ca.file_text();
  if (!pem) return;
  settings.tls.trusted_pem = *pem + "\n";  // an empty file must not mean the system's authorities
  try {
    const crypto::TlsClientContext trial(settings.tls);
  } catch (const std::runtime_error& error) {
    ca.error(error.what());
  }
}

std::string read_contact(const Value& value) {
  std::string address = value.string().value_or("");
  if (address.starts_with("mailto:")) address.erase(0, 7);
  const size_t at = address.find('@');
  if (value.is_string() && (at == 0 || at >= address.size() - 1 ||
                            address.find_first_of(" ,?<>") != std::string::npos)) {
    value.error(R"(not an email address; write one such as "ops@example.com")");
  }
  return address;
}

}  // namespace

std::shared_ptr<const crypto::Certificate> want_certificate(const Table& certificate,
                                                            const std::vector<std::string>& hosts,
                                                            acme::Settings& settings) {
  for (const char* key : {"chain", "key"}) {
    if (certificate[key]) certificate[key].error("ACME provides this; remove it, or acme = true");
  }
  const Value value = certificate["hosts"].required(R"(["example.com"])");
  if (value && (value.list().empty() || hosts.size() > kMaxHosts))
    value.error(fmt::format("an ACME certificate has 1 to {} names; change the list", kMaxHosts));
  acme::Wanted wanted;
  for (const std::string& host : hosts) {
    if (host.starts_with('*') || wire::IpAddress::parse(host)) {
      value.error(fmt::format(
          "ACME by HTTP or TLS cannot prove {}; list each DNS name, or use a chain and a key",
          host));
      return nullptr;
    }
    if (std::ranges::count(wanted.hosts, host) == 0) wanted.hosts.push_back(host);
  }
  if (wanted.hosts.empty()) return nullptr;
  const auto key = crypto::SigningKey::generate();
  wanted.placeholder = crypto::Certificate::from_pem(
      key.self_signed(wanted.hosts, kPlaceholderSeconds), key.to_pem());
  return settings.certificates.emplace_back(std::move(wanted)).placeholder;
}

void read_acme(const Table& root, std::span<const engine::TcpPortSettings> ports,
               acme::Settings& settings) {
  const Table table = root["acme"].table();
  read_directory(table, settings);
  settings.contact = read_contact(table["contact"]);
  assign(settings.state_dir, table["state_dir"].path());
  assign(settings.retry_after, table["retry_after"].duration(100ms, 6h));
  const bool has_http = std::ranges::any_of(ports, &engine::TcpPortSettings::https_port);
  settings.challenge =
      table["challenge"]
          .choice<Challenge>({{"http-01", Challenge::http}, {"tls-alpn-01", Challenge::tls_alpn}})
          .value_or(has_http ? Challenge::http : Challenge::tls_alpn);
  if (settings.certificates.empty()) {
    if (table) table.warn("no [[certificate]] has acme = true; add that, or remove this section");
    return;
  }
  root["acme"].required("[acme] with a contact, which accepts the authority's terms of service");
  if (ports.empty()) {
    root["certificate"].error(
        "an ACME authority checks a name over TCP; add tcp = true to a [[listener]]");
  } else if (settings.challenge == Challenge::http && !has_http) {
    table["challenge"].error("this needs plain HTTP; add http_port = 80 to a [[listener]]");
  }
}

}  // namespace quicedge::app::config

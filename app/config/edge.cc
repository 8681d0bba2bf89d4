#include "app/config/edge.h"

#include <fmt/chrono.h>

#include <sstream>

#include "app/config/access_lists.h"
#include "app/config/acme.h"
#include "crypto/token.h"
#include "wire/host_name.h"

namespace quicedge::app::config {
namespace {

using namespace std::chrono_literals;

constexpr size_t kMaxSecrets = 8;  // each is tried on every token that fails to decrypt
constexpr size_t kMaxEchKeys = 16;
constexpr int64_t kMaxCount = 100'000'000;

std::string date_of(base::WallTime time) {
  return fmt::format("{:%Y-%m-%d %H:%M} UTC",
                     fmt::gmtime(std::chrono::system_clock::to_time_t(time)));
}

std::shared_ptr<const crypto::ClientTrust> read_client_trust(const Table& table) {
  const Value authorities = table["client_ca"];
  const Value mode = table["client_auth"];
  if (mode) authorities.required(R"("clients-ca.pem")");
  const bool required = mode.choice<bool>({{"required", true}, {"optional", false}}).value_or(true);
  const auto text = authorities.file_text();
  try {
    return text ? crypto::ClientTrust::from_pem(*text, required) : nullptr;
  } catch (const std::invalid_argument& error) {
    authorities.error(error.what());
    return nullptr;
  }
}

void add_certificate(const Table& table, crypto::Identities& identities, acme::Settings& acme) {
  const auto trust = read_client_trust(table);
  std::vector<std::string> names;
  for (const Value& host : table["hosts"].list()) {
    if (auto name = host.host()) names.push_back(std::move(*name));
  }
  const auto certificate = table["acme"].boolean().value_or(false)
                               ? want_certificate(table, names, acme)
                               : read_certificate(table["chain"], table["key"]);
  if (!certificate) return;
  for (const std::string_view flaw : certificate->flaws()) table["chain"].warn(flaw);
  if (names.empty()) names = certificate->names();
  if (names.empty()) names = {"*"};
  for (const std::string& name : names) {
    if (!identities.add(name, certificate, trust)) {
      table["client_ca"].error("another certificate for " + wire::printable(name) +
                               " has different client certificate settings; give both the same "
                               "client_ca and client_auth");
    }
  }
  identities.add_addresses(certificate, trust);
}

std::shared_ptr<const crypto::EchKeys> read_ech_keys(const Value& files,
                                                     const crypto::Identities& identities) {
  if (files.list().size() > kMaxEchKeys)
    files.error(fmt::format("there are more than {} keys; remove the oldest", kMaxEchKeys));
  std::vector<crypto::EchKey> keys;
  for (const Value& file : files.list()) {
    const auto text = file.file_text();
    if (!text) continue;
    try {
      keys.push_back(crypto::EchKey::from_pem(*text));
    } catch (const std::invalid_argument& error) {
      file.error(file.string().value_or("") + ": " + error.what());
      continue;
    }
    const std::string name = wire::canonical_host(keys.back().public_name());
    if (identities.find_strictly(name) != nullptr) continue;
    file.warn("no certificate is for this key's public name, " + wire::printable(name) +
              ", so a client with a stale key cannot connect; add a [[certificate]] for it");
  }
  return keys.empty() ? nullptr : std::make_shared<crypto::EchKeys>(keys);
}

engine::TlsSettings read_tls(const Table& root, bool terminates, acme::Settings& acme) {
  engine::TlsSettings tls;
  const Value certificates = root["certificate"];
  if (terminates) certificates.required("[[certificate]] with a chain and a key");
  for (const Table& table : certificates.tables()) add_certificate(table, tls.identities, acme);

  const Table table = root["tls"].table();
  assign(tls.early_data, table["early_data"].boolean());
  assign(tls.strict_sni, table["strict_sni"].boolean());
  tls.ech_keys = read_ech_keys(table["ech_keys"], tls.identities);
  assign(tls.compress_certificates, table["compress_certificates"].boolean());
  assign(tls.tickets, table["tickets"].boolean());
  if (tls.early_data && !tls.tickets)
    table["early_data"].error("early data needs tickets; turn this off, or tickets on");
  assign(tls.ticket_lifetime, table["ticket_lifetime"].duration(1s, std::chrono::days(7)));
  assign(tls.packets_per_key, table["packets_per_key"].integer(100, tls.packets_per_key));
  return tls;
}

engine::TransportSettings read_transport(const Table& table) {
  using Congestion = engine::TransportSettings::Congestion;
  constexpr size_t kMin = size_t{16} << 10;
  constexpr size_t kMax = size_t{1} << 30;
  engine::TransportSettings transport;
  assign(transport.idle_timeout, table["idle_timeout"].duration(1s, 24h));
  assign(transport.handshake_timeout, table["handshake_timeout"].duration(100ms, 1min));
  assign(transport.congestion,
         table["congestion"].choice<Congestion>(
             {{"cubic", Congestion::cubic}, {"bbr", Congestion::bbr}, {"reno", Congestion::reno}}));
  assign(transport.max_streams, table["max_streams"].integer(1, 65'536));
  assign(transport.max_requests, table["max_requests"].integer(1));
  assign(transport.max_age, table["max_age"].duration(100ms));
  assign(transport.stream_window, table["stream_window"].size(kMin, kMax));
  assign(transport.connection_window, table["connection_window"].size(kMin, kMax));
  assign(transport.send_buffer, table["send_buffer"].size(kMin, kMax));
  // While one lost packet blocks a stream, a full window of other packets makes no progress.
  transport.max_useless_packets = std::max(
      transport.max_useless_packets, (transport.connection_window + transport.send_buffer) / 1000);
  assign(transport.max_useless_packets, table["max_useless_packets"].integer(100));

  // Data that arrives out of order counts against it, and may fill the whole window.
  transport.max_connection_memory =
      std::max(transport.max_connection_memory, 4 * transport.connection_window);
  assign(transport.max_connection_memory,
         table["max_connection_memory"].size(size_t{256} << 10, 4 * kMax));
  return transport;
}

http::Settings read_http(const Table& transport, base::Duration longest_stall) {
  http::Settings settings;
  assign(settings.max_field_section, transport["max_field_section"].size(1024, size_t{1} << 20));
  assign(settings.max_headers, transport["max_headers"].integer(1, 1'000'000));
  assign(settings.header_timeout, transport["header_timeout"].duration(100ms));
  settings.send_timeout = std::max(settings.send_timeout, longest_stall);
  assign(settings.send_timeout, transport["send_timeout"].duration(100ms));
  assign(settings.cancel_rate, transport["cancel_rate"].integer(0, 1'000'000));
  return settings;
}

// `prefix_rate = 0` is for an instance behind NAT, where all clients have one address. So it turns
// the other limits for a prefix off too, unless they are set.
void read_limits(const Table& table, EdgeConfig& config) {
  constexpr size_t kLeastMemory = size_t{1} << 20;
  engine::BudgetSettings& limits = config.limits;
  // One connection must be able to use what [transport] allows it.
  const size_t buffers = std::max(limits.prefix_buffers, 4 * (config.transport.connection_window +
                                                              config.transport.send_buffer));
  const size_t requests = std::max(limits.prefix_requests, 2 * config.transport.max_streams);
  const bool on = config.admission.prefix_rate != 0;
  const auto read = [&](size_t& limit, std::optional<size_t> given, size_t usual) {
    limit = given.value_or(on ? usual : 0);
    if (limit == 0) limit = engine::BudgetSettings::kNoLimit;
  };
  const auto count = [&](std::string_view key) { return table[key].integer<size_t>(0, kMaxCount); };
  read(limits.prefix_buffers, table["prefix_buffers"].size(), buffers);
  if (limits.prefix_buffers < kLeastMemory) {
    table["prefix_buffers"].error(
        R"(one connection needs more; use 0 for no limit, or at least "1MiB")");
  }
  read(limits.prefix_requests, count("prefix_requests"), requests);
  read(limits.prefix_connections, count("prefix_connections"), limits.prefix_connections);
  read(config.admission.prefix_flows, count("prefix_flows"), config.admission.prefix_flows);
  config.max_memory = table["max_memory"].size(kLeastMemory);
  config.sets_max_flows = static_cast<bool>(table["max_flows"]);
}

negotiation::AdmissionSettings read_admission(const Table& table) {
  using Retry = negotiation::AdmissionSettings::Retry;
  negotiation::AdmissionSettings admission;
  assign(admission.retry,
         table["retry"].choice<Retry>(
             {{"auto", Retry::automatic}, {"always", Retry::always}, {"never", Retry::never}}));
  assign(admission.max_connections, table["max_connections"].integer(1, kMaxCount));
  assign(admission.max_half_open, table["max_half_open"].integer(1, kMaxCount));
  assign(admission.prefix_rate, table["prefix_rate"].integer(0, kMaxCount));
  assign(admission.max_flights, table["max_flights"].integer(1, kMaxCount));
  assign(admission.max_flight_bytes, table["max_flight_bytes"].size(size_t{128} << 10));
  assign(admission.flight_timeout, table["flight_timeout"].duration(10ms, 1min));
  assign(admission.max_flows, table["max_flows"].integer(1, kMaxCount));
  assign(admission.max_unanswered_flows, table["max_unanswered_flows"].integer(1, kMaxCount));
  assign(admission.max_local_flows, table["max_local_flows"].integer(1, kMaxCount));
  assign(admission.handshakes_per_turn, table["handshakes_per_turn"].integer(1, 1024));
  assign(admission.resets_per_second, table["resets_per_second"].integer(0, kMaxCount));
  assign(admission.retry_token_lifetime, table["retry_token_lifetime"].duration(1s, 10min));
  assign(admission.new_token_lifetime,
         table["new_token_lifetime"].duration(1s, crypto::TokenCodec::kMaxLifetime));
  if (const Value ports = table["blocked_source_ports"]) {
    admission.blocked_source_ports.clear();
    for (const Value& item : ports.list()) {
      if (const auto port = item.integer<uint16_t>())
        admission.blocked_source_ports.push_back(*port);
    }
  }
  return admission;
}

// Error messages never quote the file: a malformed line may still reveal most of a secret.
crypto::ClusterSecrets read_secrets(const Value& file) {
  crypto::ClusterSecrets secrets;
  const auto text = file.file_text();
  if (!text) return secrets;
  constexpr std::string_view kHint = "; generate a secret with: openssl rand -hex 32";
  std::istringstream lines(*text);
  unsigned number = 0;
  for (std::string line; std::getline(lines, line);) {
    ++number;
    line = line.substr(0, line.find('#'));
    std::erase_if(line, [](char c) { return c == ' ' || c == '\t'; });
    if (line.empty()) continue;
    const auto secret = crypto::ClusterSecret::parse(line);
    if (!secret) {
      file.error(fmt::format("line {} of this file is not 64 hex digits{}", number, kHint));
      return {};
    }
    secrets.push_back(*secret);
  }
  if (secrets.empty()) file.error(fmt::format("this file is empty{}", kHint));
  if (secrets.size() > kMaxSecrets) {
    file.error(fmt::format("this file has more than {} secrets; remove the oldest", kMaxSecrets));
  }
  return secrets;
}

}  // namespace

std::shared_ptr<const crypto::Certificate> read_certificate(const Value& chain, const Value& key) {
  const auto chain_text = chain.required(R"("chain.pem")").file_text();
  const auto key_text = key ? key.file_text() : chain_text;
  if (!chain_text || !key_text) return nullptr;
  if (!key && chain_text->find("PRIVATE KEY") == std::string::npos) {
    key.required(R"("key.pem")");
    return nullptr;
  }

  try {
    auto certificate = crypto::Certificate::from_pem(*chain_text, *key_text);
    const base::WallTime now = std::chrono::system_clock::now();
    if (certificate->not_after() < now) {
      chain.warn("a certificate in this file expired on " + date_of(certificate->not_after()) +
                 "; renew it");
    } else if (certificate->not_before() > now) {
      chain.warn("this certificate is not valid before " + date_of(certificate->not_before()) +
                 "; check the clock");
    }
    return certificate;
  } catch (const crypto::Certificate::KeyError& error) {
    const Value& source = key ? key : chain;
    source.error(source.string().value_or("") + ": " + error.what());
  } catch (const std::invalid_argument& error) {
    chain.error(chain.string().value_or("") + ": " + error.what());
  }
  return nullptr;
}

EdgeConfig read_edge(const Table& root, bool terminates, base::Duration longest_stall) {
  const Table cluster = root["cluster"].table();
  acme::Settings acme;
  EdgeConfig config{.tls = read_tls(root, terminates, acme),
                    .transport = read_transport(root["transport"].table()),
                    .http = read_http(root["transport"].table(), longest_stall),
                    .admission = read_admission(root["admission"].table()),
                    .secrets = read_secrets(cluster["secret_file"]),
                    .server_id = cluster["server_id"].integer<uint32_t>(),
                    .acme = std::move(acme)};
  read_limits(root["admission"].table(), config);
  config.admission.access = read_listener_access(root);
  return config;
}

}  // namespace quicedge::app::config

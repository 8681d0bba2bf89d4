#pragma once

#include <filesystem>

#include "crypto/certificate.h"
#include "crypto/tls_client.h"

namespace quicedge::app::acme {

enum class Challenge : uint8_t { http, tls_alpn };

struct Url {
  // Only https. Null if it is not such a URL.
  static std::optional<Url> parse(std::string_view text);

  std::string authority;
  std::string host;  // without brackets
  uint16_t port = 443;
  std::string target;
};

// One [[certificate]] with acme = true.
struct Wanted {
  std::vector<std::string> hosts;
  // It is among the configuration's identities, and serves until there is a real one.
  std::shared_ptr<const crypto::Certificate> placeholder;
};

struct Settings {
  std::string directory = "https://acme-v02.api.letsencrypt.org/directory";
  crypto::TlsClientSettings tls;
  std::string contact;
  std::filesystem::path state_dir = "/var/lib/quicedge/acme";
  Challenge challenge = Challenge::http;
  base::Duration retry_after = std::chrono::minutes(1);  // the first failure; it doubles with each
  std::vector<Wanted> certificates;
};

}  // namespace quicedge::app::acme

#pragma once

#include <boost/json/value.hpp>
#include <functional>

#include "app/acme/https.h"
#include "crypto/signing_key.h"

namespace quicedge::app::acme {

// RFC 3339.
std::optional<base::WallTime> parse_time(const std::string& text);

// Of the account key (RFC 7638).
std::string thumbprint_of(const crypto::SigningKey& key);

// One conversation with an authority (RFC 8555). It blocks, and throws std::exception: an Error, or
// what Boost.JSON throws for a response that lacks something.
class Client {
 public:
  // Makes the answer to a challenge available, and returns when it is.
  using Prepare =
      std::function<void(const std::string& host, const std::string& key_authorization)>;

  // What the authority advises (RFC 9773).
  struct Advice {
    base::WallTime start, end;  // of the time in which to renew
    base::Duration ask_again;   // zero if it does not say
  };

  // Reads the directory.
  Client(const Settings& settings, const crypto::SigningKey& account_key, std::stop_token stop);

  // Returns the chain in PEM. `replaces` is the renewal ID of the present certificate, or empty.
  std::string issue(const std::vector<std::string>& hosts, const crypto::SigningKey& key,
                    const std::string& replaces, const Prepare& prepare);
  // Null if it gives none.
  std::optional<Advice> advice_on(const std::string& renewal_id);

 private:
  void sign_in();
  Response place_order(const std::vector<std::string>& hosts, const std::string& replaces);
  void authorize(const std::string& url, const Prepare& prepare);
  boost::json::value await(const std::string& url,
                           std::initializer_list<std::string_view> while_in);
  // An empty payload only reads (RFC 8555 §6.3). The first returns an error response too.
  Response try_post(const std::string& url, const std::string& payload);
  Response post(const std::string& url, const std::string& payload = {});

  const Settings& settings_;
  const crypto::SigningKey& key_;
  Https https_;
  boost::json::value directory_;
  std::string account_, nonce_;
};

}  // namespace quicedge::app::acme

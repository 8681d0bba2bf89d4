#pragma once

#include <stop_token>
#include <variant>

#include "app/acme/settings.h"
#include "http/client.h"

namespace quicedge::app::acme {

// Anything that keeps an order from going on. The text is for the operator.
struct Error : std::runtime_error {
  explicit Error(const std::string& text, base::Duration wait = {})
      : std::runtime_error(text), retry_after(wait) {}

  base::Duration retry_after;  // as the authority has asked
};

struct Response {
  unsigned status = 0;
  http::Fields fields;
  std::string body;

  std::string header(std::string_view name) const {
    return std::string(fields.find(name).value_or(""));
  }
  // Zero if there is none.
  base::Duration retry_after() const;
};

// A blocking client on the proxy's HTTP/1.1 codec. A stop request makes it throw at once.
class Https {
 public:
  Https(const crypto::TlsClientSettings& tls, std::stop_token stop)
      : tls_(tls), stop_(std::move(stop)) {}

  // A body is sent as application/jose+json. Throws Error.
  Response fetch(std::string_view method, const std::string& url, std::string_view body = {});
  // Throws Error if it is stopped.
  void pause(base::Duration time);

 private:
  std::vector<wire::IpAddress> look_up(const std::string& host);
  // Returns why it has failed, if it could not connect.
  std::variant<Response, const char*> fetch_from(const wire::Endpoint& server, const Url& url,
                                                 const http::RequestHead& head,
                                                 std::string_view body);

  const crypto::TlsClientContext tls_;
  const std::stop_token stop_;
  base::TimerQueue timers_;
  http::ClientContext context_{timers_};
};

}  // namespace quicedge::app::acme

#include "http/h2/client.h"

#include "http/h2/client_connection.h"

namespace quicedge::http {
namespace {

class Http2Client final : public ClientCodec {
 public:
  explicit Http2Client(std::string_view scheme) : scheme_(scheme) {}

  std::unique_ptr<ConnectionPool> make_pool(ClientContext& context,
                                            const wire::ServerAddress& address,
                                            const std::string& host) const override {
    return std::make_unique<h2::ClientPool>(context, address, host);
  }

  std::unique_ptr<ClientExchange> make_exchange(ClientContext& /*context*/,
                                                const RequestHead& head) const override {
    return make_multiplexed_exchange(head, scheme_, /*buffered=*/0);
  }

 private:
  std::string_view scheme_;
};

}  // namespace

const ClientCodec& http2_client(bool tls) {
  static const Http2Client secure("https");
  static const Http2Client cleartext("http");
  return tls ? secure : cleartext;
}

}  // namespace quicedge::http

#include "http/h3/client.h"

#include "http/h3/client_connection.h"

namespace quicedge::http {
namespace {

class Http3Client final : public ClientCodec {
 public:
  std::unique_ptr<ConnectionPool> make_pool(ClientContext& context,
                                            const wire::ServerAddress& address,
                                            const std::string& host) const override {
    return std::make_unique<h3::ClientPool>(context, address, host);
  }

  std::unique_ptr<ClientExchange> make_exchange(ClientContext& /*context*/,
                                                const RequestHead& head) const override {
    return make_multiplexed_exchange(head, "https", h3::kRequestBuffer);
  }
};

}  // namespace

const ClientCodec& http3_client() {
  static const Http3Client client;
  return client;
}

}  // namespace quicedge::http

#include "proxy/upstream/health_probe.h"

#include <fmt/core.h>

#include "proxy/upstream/upstream.h"
#include "wire/host_name.h"

namespace quicedge::proxy {
namespace {

constexpr std::array<http::Field, 2> kFields = {
    {{"User-Agent", "quicedge-health"}, {"Connection", "close"}}};

std::string authority_of(const balancer::Server& server, const balancer::PoolSettings& pool) {
  if (!pool.health_check->host.empty()) return pool.health_check->host;
  if (pool.http.tls && wire::is_host_name(pool.http.tls->server_name)) {
    return pool.http.tls->server_name;
  }
  if (server.address.kind == wire::ServerAddress::Kind::unix_socket) return server.host;
  if (wire::IpAddress::parse(server.host)) return server.label;
  return fmt::format("{}:{}", server.host, server.address.endpoint.port);
}

}  // namespace

HttpProbe::HttpProbe(http::ClientContext& context, balancer::HealthScheduler::Check& check)
    : check_(check) {
  const balancer::Server& server = check.server();
  const http::ClientCodec& codec = codec_for(check.pool().settings());
  connections_ = codec.make_pool(context, server.address, server.host);
  exchange_ =
      codec.make_exchange(context, {.method = "GET",
                                    .authority = authority_of(server, check.pool().settings()),
                                    .target = check.settings().path,
                                    .fields = kFields,
                                    .ended = true});
  exchange_->begin(*connections_, {.tls = check.pool().tls()}, *this);
  context.poller.schedule(*this);
}

void HttpProbe::run() try {
  const auto progress = exchange_->advance(*this);
  if (status_ >= 400) return check_.fail({.status = status_});
  if (status_ != 0) return check_.pass();
  if (progress != http::ClientExchange::Status::failed) return;
  const http::ClientFailure failure = exchange_->failure();
  if (failure.kind == http::ClientFailure::Kind::no_resources) return check_.skip();
  check_.fail({failure.detail});
} catch (const std::bad_alloc&) {
  check_.skip();
}

}  // namespace quicedge::proxy

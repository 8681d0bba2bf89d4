#include "proxy/upstream/health_probe.h"

#include <fmt/core.h>

#include "proxy/upstream/upstream.h"
#include "wire/host_name.h"

namespace quicedge::proxy {
namespace {

constexpr http::Field kUserAgent = {"User-Agent", "quicedge-health"};
constexpr size_t kMaxGrpcResponse = 1024;

// A HealthCheckRequest of grpc.health.v1 in its frame. The name has fewer than 128 bytes.
std::string grpc_request(const std::string& service) {
  const std::string message =
      service.empty() ? "" : std::string{0x0a, static_cast<char>(service.size())} + service;
  return std::string{0, 0, 0, 0, static_cast<char>(message.size())} + message;
}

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
  const std::string authority = authority_of(server, check.pool().settings());
  if (is_grpc()) {
    const std::array<http::Field, 2> fields = {kUserAgent, {"content-type", "application/grpc"}};
    exchange_ = codec.make_exchange(context, {.method = "POST",
                                              .authority = authority,
                                              .target = "/grpc.health.v1.Health/Check",
                                              .fields = fields,
                                              .accepts_trailers = true});
    exchange_->add_body(grpc_request(*check.settings().grpc_service));
    exchange_->end_request({});
  } else {
    const std::array<http::Field, 2> fields = {kUserAgent, {"Connection", "close"}};
    const bool is_http1 = check.pool().settings().protocol == balancer::Protocol::http1;
    exchange_ = codec.make_exchange(context, {.method = "GET",
                                              .authority = authority,
                                              .target = check.settings().path,
                                              .fields = std::span(fields).first(is_http1 ? 2 : 1),
                                              .ended = true});
  }
  exchange_->begin(*connections_, {.tls = check.pool().tls()}, *this);
  context.poller.schedule(*this);
}

// Of a plain check, the status is all that counts.
size_t HttpProbe::response_room() const {
  return is_grpc() ? kMaxGrpcResponse - body_.size() : 0;
}

// A call that fails at once has its status among the headers.
void HttpProbe::on_head(unsigned status, http::Fields& fields) {
  status_ = status;
  on_response_end(fields);
}

void HttpProbe::on_response_end(http::Fields& trailers) {
  if (const auto status = trailers.find("grpc-status")) grpc_status_ = *status;
}

void HttpProbe::judge_grpc() {
  constexpr size_t kFrameHeader = 5;
  if (status_ != 200) return check_.fail({.status = status_});
  if (grpc_status_ == "5")
    return check_.fail({"its gRPC health service does not know this service"});
  if (grpc_status_ == "12") return check_.fail({"it has no gRPC health service"});
  if (grpc_status_ != "0") return check_.fail({"the gRPC health call failed"});
  // Field 1, `status`, is SERVING.
  if (body_.size() > kFrameHeader && body_.compare(kFrameHeader, 2, "\x08\x01") == 0)
    return check_.pass();
  check_.fail({"its gRPC health is not SERVING"});
}

void HttpProbe::run() try {
  const auto progress = exchange_->advance(*this);
  if (status_ >= 400) return check_.fail({.status = status_});
  if (status_ != 0 && !is_grpc()) return check_.pass();
  if (progress == http::ClientExchange::Status::complete) return judge_grpc();
  if (progress != http::ClientExchange::Status::failed) return;
  const http::ClientFailure failure = exchange_->failure();
  if (failure.kind == http::ClientFailure::Kind::no_resources) return check_.skip();
  check_.fail({failure.detail});
} catch (const std::bad_alloc&) {
  check_.skip();
}

}  // namespace quicedge::proxy

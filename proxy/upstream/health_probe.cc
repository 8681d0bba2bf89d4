#include "proxy/upstream/health_probe.h"

#include "base/log.h"

namespace quicedge::proxy {
namespace {

using Event = http::ResponseParser::Event;
using Status = engine::BackendSocket::Status;

std::string authority_of(const balancer::Backend& backend, const balancer::Pool& pool) {
  if (!pool.health_check->host.empty()) return pool.health_check->host;
  if (pool.http.tls && wire::is_host_name(pool.http.tls->server_name)) {
    return pool.http.tls->server_name;
  }
  if (backend.address.kind == wire::ServerAddress::Kind::unix_socket) return backend.host;
  if (wire::IpAddress::parse(backend.host)) return backend.label;
  return fmt::format("{}:{}", backend.host, backend.address.endpoint.port);
}

}  // namespace

HealthProbe::HealthProbe(base::TimerQueue& timers, base::Poller& poller,
                         std::shared_ptr<balancer::Backend> backend,
                         std::shared_ptr<const balancer::SharedPool> pool)
    : timers_(timers),
      poller_(poller),
      backend_(std::move(backend)),
      pool_(std::move(pool)),
      timer_(timers, [this] { socket_ ? conclude("the check timed out") : begin(); }) {
  begin();
}

void HealthProbe::set_pool(std::shared_ptr<const balancer::SharedPool> pool) {
  pool_ = std::move(pool);
  if (!socket_) timer_.set(began_ + check().interval);
}

void HealthProbe::begin() try {
  began_ = timers_.now().steady;
  unsent_ = fmt::format(
      "GET {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: quicedge-health\r\nConnection: close\r\n\r\n",
      check().path, authority_of(*backend_, pool_->settings()));
  unparsed_.clear();
  parser_.begin(false);
  socket_.emplace(poller_, static_cast<base::Task&>(*this), *backend_, pool_->tls());
  timer_.set(began_ + check().timeout);
  poller_.schedule(*this);
} catch (const std::bad_alloc&) {
  skip();
}

void HealthProbe::run() try {
  Status status = socket_->establish();
  while (status == Status::ok && !unsent_.empty()) {
    const engine::BackendSocket::Io io = socket_->write(unsent_);
    status = io.status;
    unsent_.erase(0, io.count);
  }
  if (status == Status::ok) return read_response();
  if (status != Status::blocked) conclude(socket_->detail());
} catch (const std::bad_alloc&) {
  skip();
}

void HealthProbe::read_response() {
  std::array<char, 4096> buffer;
  const auto [status, count] = socket_->read(buffer);
  if (status == Status::blocked) return;
  if (status != Status::ok) return conclude(socket_->detail());

  std::string_view input = unparsed_.append(buffer.data(), count);
  for (Event event; (event = parser_.next(input, 0)) != Event::need_more;) {
    if (event == Event::malformed) return conclude("the response is not valid HTTP/1.1");
    const unsigned code = parser_.status();
    if (code >= 200) return conclude(code < 400 ? "" : fmt::format("status {}", code));
  }
  unparsed_.erase(0, unparsed_.size() - input.size());
  poller_.schedule(*this);
}

void HealthProbe::await_next() {
  socket_.reset();
  unlink();
  timer_.set(began_ + check().interval);
}

// Our own shortage says nothing about the server.
void HealthProbe::skip() {
  ++backend_->skipped_checks;
  await_next();
}

void HealthProbe::conclude(std::string_view fault) {
  if (socket_->failure() == Failure::no_resources) return skip();
  await_next();
  if (!backend_->health.record(fault.empty(), check())) return;
  if (fault.empty()) {
    backend_->troubles.ejected_until = base::Instant::min();
    base::log_info("pool {}: {} is up", pool_->settings().name, backend_->label);
  } else {
    base::log_warning("pool {}: {} is down: {}", pool_->settings().name, backend_->label, fault);
  }
}

}  // namespace quicedge::proxy

#include "tests/unit/proxy/rig.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/un.h>

namespace quicedge::proxy {
namespace {

std::string to_text(const http::Fields& fields) {
  std::string text;
  for (const http::Field& field : fields) {
    if (field.name != "date") text.append(field.name).append(": ").append(field.value) += "\n";
  }
  return text;
}

bool is_readable(int descriptor, int milliseconds) {
  pollfd source{.fd = descriptor, .events = POLLIN};
  return poll(&source, 1, milliseconds) > 0;
}

struct Samples final : base::MetricSink {
  void counter(std::string_view name, std::string_view, Labels labels, double value) override {
    std::string key(name);
    for (const base::Label& label : labels) {
      if (!label.name.empty()) key.append(" ").append(label.value);
    }
    values[key] += value;
  }
  void gauge(std::string_view name, std::string_view help, Labels labels, double value) override {
    counter(name, help, labels, value);
  }
  void histogram(std::string_view name, std::string_view help, Labels labels,
                 const base::Histogram& value) override {
    for (const auto& bucket : value.buckets) counter(name, help, labels, bucket.value());
  }

  std::map<std::string, double> values;
};

}  // namespace

void FakeClient::send_head(unsigned code, const http::Fields& sent) {
  EXPECT_EQ(status, 0U);
  EXPECT_EQ(std::ranges::count(sent, "date", &http::Field::name), 1);
  status = code;
  fields = to_text(sent);
}

void FakeClient::send_body(wire::Bytes data) {
  EXPECT_TRUE(status != 0 && !ended());
  ASSERT_LE(data.size(), room);
  room -= data.size();
  body += wire::as_text(data);
}

void FakeClient::finish(const http::Fields& sent) {
  EXPECT_TRUE(status != 0 && !ended());
  trailers = to_text(sent);
  finished = true;
}

bool Peer::receive() {
  std::array<char, 65'536> buffer;
  ssize_t count = 0;
  rig_->turn_until([&] {
    count = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    return count >= 0 || errno != EAGAIN;
  });
  if (count > 0) received_.append(buffer.data(), count);
  return count > 0;
}

std::string Peer::read_through(std::string_view end) {
  while (received_.find(end) == std::string::npos) {
    if (!receive()) throw std::runtime_error("closed after: " + received_);
  }
  return read(received_.find(end) + end.size());
}

std::string Peer::read(size_t count) {
  while (received_.size() < count && receive()) continue;
  std::string taken = received_.substr(0, count);
  received_.erase(0, count);
  return taken;
}

std::string Peer::read_to_close() {
  return read(SIZE_MAX);
}

size_t Peer::offer(std::string_view data) {
  return std::max<ssize_t>(::send(socket_.get(), data.data(), data.size(), MSG_NOSIGNAL), 0);
}

void Peer::send(std::string_view data) {
  rig_->turn_until([&] {
    errno = 0;
    data.remove_prefix(offer(data));
    return data.empty() || (errno != 0 && errno != EAGAIN);
  });
}

void Peer::reset() {
  const linger none{.l_onoff = 1, .l_linger = 0};
  setsockopt(socket_.get(), SOL_SOCKET, SO_LINGER, &none, sizeof none);
  close();
}

Origin::Origin(Rig& rig, std::string_view text) : rig_(rig) {
  sockaddr_un storage{.sun_family = AF_UNIX};
  auto& any = reinterpret_cast<sockaddr&>(storage);
  socklen_t length = sizeof storage;
  const auto endpoint = wire::Endpoint::parse(text);
  if (endpoint) {
    length = endpoint->to_sockaddr(any);
  } else {
    address = wire::ServerAddress::parse(text).value();
    address.name.copy(storage.sun_path, sizeof storage.sun_path - 1);
  }
  socket_ = base::Descriptor(socket(any.sa_family, SOCK_STREAM, 0));
  if (bind(socket_.get(), &any, length) != 0) throw std::runtime_error("cannot bind");
  getsockname(socket_.get(), &any, &length);
  if (endpoint) address.endpoint = wire::Endpoint::from(any);
}

Origin& Origin::listen(int backlog) {
  ::listen(socket_.get(), backlog);
  return *this;
}

bool Origin::has_caller() const {
  return is_readable(socket_.get(), 0);
}

Peer Origin::accept() {
  rig_.turn_until([&] { return has_caller(); });
  base::Descriptor accepted(accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK));
  const int on = 1;
  setsockopt(accepted.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  return {rig_, std::move(accepted)};
}

Rig::Rig()
    : services_(pools_, [dns = dns_](const std::string&) {
        const std::lock_guard lock(dns->mutex);
        balancer::Resolution found;
        for (const wire::IpAddress& address : dns->addresses) found.targets.push_back({address});
        return found;
      }) {
  std::string pattern = std::filesystem::temp_directory_path() / "quicedge-XXXXXX";
  folder = mkdtemp(pattern.data());
  origin.listen();
  settings.routes = {{.name = "all", .pool = 0}};
  settings.pools = {{.name = "web", .servers = {{origin.address}}}};
  timers_.set_now({std::chrono::steady_clock::now(), base::WallTime(784'111'777s)});
}

Rig::~Rig() {
  std::filesystem::remove_all(folder);
}

bool Rig::turn() {
  timers_.set_now({timers_.now().steady + 200us, timers_.now().wall});
  const bool polled = proxy_->poll();
  return timers_.run_due() || polled;
}

void Rig::turn_until(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + 10s;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) throw std::runtime_error("waited in vain");
    if (!turn()) is_readable(proxy_->wake_descriptor(), 1);
  }
}

void Rig::settle() {
  while (turn()) continue;
}

void Rig::skip(base::Duration duration) {
  settle();
  timers_.set_now({timers_.now().steady + duration, timers_.now().wall});
  settle();
}

http::Request Rig::get(std::string path, http::Fields fields) {
  return {.method = "GET",
          .scheme = "https",
          .authority = "example.test",
          .path = std::move(path),
          .fields = std::move(fields),
          .ended = true,
          .client = *wire::Endpoint::parse("192.0.2.7:50000"),
          .version = wire::Version::v1};
}

http::Request Rig::post(http::Fields fields, std::string method) {
  http::Request request = get("/", std::move(fields));
  request.method = std::move(method);
  request.ended = false;
  return request;
}

void Rig::apply() {
  auto snapshot = services_.configure(std::make_shared<balancer::Routing>(settings), access_log);
  pools_.replace(snapshot->routing->pools, secrets_);
  if (proxy_) {
    proxy_->reconfigure(std::move(snapshot));
  } else {
    proxy_.emplace(timers_, tracer_, 0, services_, std::move(snapshot));
  }
}

FakeClient& Rig::start(http::Request request, size_t room) {
  if (!proxy_) apply();
  FakeClient& client = *clients_.emplace_back(std::make_unique<FakeClient>());
  client.room = room;
  client.exchange = proxy_->start(std::move(request), client);
  return client;
}

FakeClient& Rig::await(FakeClient& client) {
  turn_until([&] { return client.ended(); });
  return client;
}

double Rig::metric(const std::string& key) {
  Samples samples;
  proxy_->report(samples);
  services_.report(samples);
  pools_.report(samples, timers_.now().steady);
  const auto found = samples.values.find(key);
  return found != samples.values.end() ? found->second : -1;
}

void Rig::set_addresses(std::vector<wire::IpAddress> addresses) {
  const std::lock_guard lock(dns_->mutex);
  dns_->addresses = std::move(addresses);
}

}  // namespace quicedge::proxy

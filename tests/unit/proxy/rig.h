// A Proxy between a fake client and real loopback sockets, all on the test's thread.
#pragma once

#include <gtest/gtest.h>

#include <filesystem>
#include <map>
#include <mutex>

#include "base/descriptor.h"
#include "proxy/proxy.h"

namespace quicedge::proxy {

using namespace std::chrono_literals;

inline constexpr std::string_view kOk = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

struct FakeClient final : http::Downstream {
  void send_interim(unsigned code, const http::Fields&) override { interim.push_back(code); }
  void send_head(unsigned code, const http::Fields& sent) override;
  void send_body(wire::Bytes data) override;
  void finish(const http::Fields& sent) override;
  void abort() override { aborted = true; }
  size_t send_room() const override { return room; }
  void release(size_t count) override { released += count; }

  bool ended() const { return finished || aborted; }
  void upload(std::string_view data) const { exchange->on_body(wire::as_bytes(data)); }

  std::vector<unsigned> interim;
  unsigned status = 0;
  std::string fields;  // "name: value\n" for each but the date
  std::string body;
  std::string trailers;
  bool finished = false;
  bool aborted = false;
  size_t room = SIZE_MAX;
  size_t released = 0;
  std::unique_ptr<http::Exchange> exchange;
};

class Rig;

// The backend's end of a connection. Calls that wait turn the proxy's loop meanwhile.
class Peer {
 public:
  Peer(Rig& rig, base::Descriptor socket) : rig_(&rig), socket_(std::move(socket)) {}

  std::string read_through(std::string_view end = "\r\n\r\n");
  std::string read(size_t count);
  std::string read_to_close();
  void send(std::string_view data);
  // Sends what fits without waiting.
  size_t offer(std::string_view data);
  void close() { socket_ = base::Descriptor(); }
  void reset();

 private:
  bool receive();

  Rig* rig_;
  base::Descriptor socket_;
  std::string received_;
};

// A socket that refuses connections until listen().
class Origin {
 public:
  explicit Origin(Rig& rig, std::string_view address = "127.0.0.1:0");

  Origin& listen(int backlog = 64);
  bool has_caller() const;
  Peer accept();

  wire::ServerAddress address;

 private:
  Rig& rig_;
  base::Descriptor socket_;
};

// The clock moves a little with each turn, and by skip().
class Rig : public testing::Test {
 public:
  Rig();
  ~Rig() override;

  // Throws after ten real seconds.
  void turn_until(const std::function<bool()>& condition);
  // Until the proxy has nothing more to do.
  void settle();
  void skip(base::Duration duration);

 protected:
  static http::Request get(std::string path = "/", http::Fields fields = {});
  // With its body still to come.
  static http::Request post(http::Fields fields = {}, std::string method = "POST");

  balancer::PoolSettings& pool() { return settings.pools.front(); }
  balancer::Route& route() { return settings.routes.front(); }
  // As a reload. The first request does it if the test has not.
  void apply();
  FakeClient& start(http::Request request, size_t room = SIZE_MAX);
  FakeClient& await(FakeClient& client);
  // By "name" or "name label-value ...". -1 if there is none.
  double metric(const std::string& key);
  void set_addresses(std::vector<wire::IpAddress> addresses);

  std::filesystem::path folder;
  Origin origin{*this};  // listening, and the pool's one server
  balancer::RoutingSettings settings;
  std::optional<AccessLogSettings> access_log;

 private:
  bool turn();

  struct Dns {
    std::mutex mutex;
    std::vector<wire::IpAddress> addresses;  // of every host name
  };
  std::shared_ptr<Dns> dns_ = std::make_shared<Dns>();
  crypto::ClusterSecrets secrets_{crypto::ClusterSecret::random()};
  balancer::PoolSet pools_{1};
  ProxyServices services_;
  base::TimerQueue timers_;
  wire::Tracer tracer_;
  std::optional<Proxy> proxy_;
  std::vector<std::unique_ptr<FakeClient>> clients_;
};

}  // namespace quicedge::proxy

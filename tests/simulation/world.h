// Clients, an edge and its servers on one thread and one virtual clock:
//
//   TCP visitors ── Unix socket ─┐
//   visitors ── bad network ── front ─┬─ Unix sockets ─────────────────────────── two HTTP origins
//                                     └─ bad network ── two QUIC servers (quicedge too) ──┘
//
// The QUIC servers take connections that are passed through, and requests over HTTP/3.
#pragma once

#include <set>

#include "tests/simulation/gateway.h"
#include "tests/simulation/node.h"
#include "tests/simulation/origin.h"
#include "tests/simulation/tcp_visitor.h"
#include "tests/simulation/visitor.h"

namespace quicedge::simulation {

// What stays as it is for the life of a World.
struct Layout {
  unsigned workers = 2;
  std::optional<balancer::Forward> passthrough;
  bool shares_secret = false;   // so that the front can read its QUIC servers' IDs
  bool long_chain = false;      // more than three times a first flight
  bool knows_rss = true;        // the front's NIC tells it its key and table
  bool http3_backends = false;  // it needs `passthrough`, for its servers
  bool tcp = false;
};

// What each frame meets. Chances are in percent.
struct Weather {
  unsigned loss = 0;
  unsigned duplication = 0;
  unsigned lateness = 0;  // by up to ten delays, so that later frames overtake it
  base::Duration delay = 1ms;
};

// What a reload may change.
struct Configuration {
  negotiation::VersionSets versions;
  negotiation::AdmissionSettings admission{.flight_timeout = 60s, .retry_token_lifetime = 60s};
  engine::TransportSettings transport{.idle_timeout = Visitor::kIdleTimeout,
                                      .handshake_timeout = 60s};
  uint64_t packets_per_key = engine::TlsSettings{}.packets_per_key;
  crypto::ClusterSecrets secrets;
  balancer::Protocol backends = balancer::Protocol::http1;
  balancer::Policy policy = balancer::Policy::round_robin;
  std::array<bool, 2> listed = {true, true};  // the servers of both pools
  std::optional<balancer::HealthCheck> quic_check;
  bool access_log = false;
};

// Throughout, it checks every body and the amplification limit. What fails is a failure of the
// test.
class World {
 public:
  static constexpr base::Instant kStart{1'000'000s};

  World(uint64_t seed, const Layout& given, const Weather& first_weather = {});
  ~World();

  void reload();
  Visitor& visit(const Trip& trip);
  void visit_over_tcp(bool http2, const std::vector<Order>& wanted);
  // Its NAT gives it another address, and forgets the last.
  void rebind(Visitor& visitor);
  // A datagram toward the front, under the weather.
  void send(const wire::Endpoint& from, Bytes payload, std::optional<wire::Endpoint> proves = {});
  wire::Endpoint new_address(bool ipv6 = false);

  bool run_until(const std::function<bool()>& done, base::Duration patience = 300s);
  void run_for(base::Duration time);
  // Until the visitor is done. Says whether all of its orders came whole.
  bool serves(const Visitor& visitor);
  // Lets every timeout pass, and then expects every table to be empty and every buffer back.
  void expect_nothing_left();

  // The front's sum for this name, or for those samples that have this label value.
  double metric(const std::string& name, const std::string& label = "") const;
  Node& front() { return nodes_.front(); }
  // Of the time, the size and the addresses of every frame so far.
  uint64_t fingerprint() const { return fingerprint_; }

  const Layout layout;
  Dice dice;
  Weather weather;
  Configuration configuration;
  base::Now now{kStart, base::WallTime(1'800'000'000s)};
  Orders orders;
  std::deque<Visitor> visitors;
  std::deque<TcpVisitor> tcp_visitors;
  Buffer last_sent;  // toward the front

 private:
  struct Transit {
    Buffer frame;
    std::optional<wire::Endpoint> proves;
  };

  // What the edge and its servers have had from one client address, and sent to it.
  struct Account {
    size_t received = 0;
    size_t sent = 0;
    bool validated = false;
  };

  std::vector<Order*> enter(const std::vector<Order>& wanted);
  balancer::PoolSettings web_pool(bool is_front) const;
  void configure(Node& node, uint32_t server_id);
  bool poll_sockets();
  void step(base::Instant limit);
  void launch(const Transit& transit);
  void charge(Bytes frame);
  void land(const Transit& transit);
  void expect_ids_forgotten();
  double total(const std::string& name, const std::string& label = "") const;

  std::deque<Origin> origins_;
  std::deque<Gateway> gateways_;  // to the nodes after the front
  std::optional<LocalPort> tcp_port_;
  std::vector<dataplane::TcpPort> tcp_ports_;
  std::deque<Node> nodes_;
  std::multimap<base::Instant, Transit> in_transit_;
  std::map<wire::Endpoint, Account> accounts_;
  std::set<Buffer> ids_;  // that short headers have had
  uint32_t addresses_ = 0;
  uint64_t fingerprint_ = 0;
};

}  // namespace quicedge::simulation

#include "tests/simulation/world.h"

#include <csignal>

#include "base/log.h"
#include "tests/support/certificate.h"

namespace quicedge::simulation {
namespace {

using dataplane::load16;

constexpr wire::MacAddress kRouter = {2, 0, 0, 0, 0, 0xfe};
constexpr base::Duration kTurn = 50us;

const wire::Endpoint& listener(bool ipv6) {
  static const std::array both = {*wire::Endpoint::parse("192.0.2.10:443"),
                                  *wire::Endpoint::parse("[2001:db8::10]:443")};
  return both[ipv6];
}

struct Udp {
  wire::Endpoint from, to;
  Bytes payload;
};

// Null for ARP and ICMP.
std::optional<Udp> read_udp(Bytes frame) {
  const uint16_t type = load16(&frame[12]);
  if (type == dataplane::kEtherTypeArp) return std::nullopt;
  const bool v4 = type == dataplane::kEtherTypeIpv4;
  if (frame[dataplane::kEthernetHeader + (v4 ? 9 : 6)] != IPPROTO_UDP) return std::nullopt;
  const size_t size = v4 ? 4 : 16;
  const Bytes rest = frame.subspan(dataplane::kEthernetHeader + (v4 ? 12 : 8));
  const Bytes udp = rest.subspan(2 * size);
  return Udp{{wire::IpAddress::from(rest.first(size)), load16(&udp[0])},
             {wire::IpAddress::from(rest.subspan(size, size)), load16(&udp[2])},
             udp.subspan(dataplane::kUdpHeader, load16(&udp[4]) - dataplane::kUdpHeader)};
}

Buffer udp_frame(const wire::Path& path, Bytes payload) {
  Buffer frame(dataplane::header_size(path));
  frame.insert(frame.end(), payload.begin(), payload.end());
  dataplane::write_datagram_headers(frame, kRouter, path, wire::Ecn::not_ect,
                                    dataplane::UdpChecksum::software);
  return frame;
}

// In 10.0.0.0/8 or 2001:db8:a00::/40.
bool is_client(const wire::Endpoint& endpoint) {
  return endpoint.address.bytes()[endpoint.address.is_v4() ? 0 : 4] == 10;
}

bool is_for(Bytes frame, const wire::MacAddress& mac) {
  return frame[0] == 0xff || wire::equal(frame.first(mac.size()), mac);
}

// Ed25519, since the length of an ECDSA signature is a matter of chance that no seed reaches.
std::shared_ptr<const crypto::Certificate> certificate(bool long_chain) {
  static const auto made = [] {
    const std::array<uint8_t, 32> secret{};
    const bssl::UniquePtr<EVP_PKEY> key(
        EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr, secret.data(), secret.size()));
    return std::array{testing::make_certificate(key.get(), 0),
                      testing::make_certificate(key.get(), 9000)};
  }();
  return made[long_chain];
}

struct Sum final : base::MetricSink {
  Sum(std::string_view wanted_name, std::string_view wanted_label)
      : name(wanted_name), label(wanted_label) {}

  void counter(std::string_view of, std::string_view, Labels labels, double value) override {
    if (of != name) return;
    if (label.empty() || std::ranges::count(labels, label, &base::Label::value) > 0) {
      sum = sum.value_or(0) + value;
    }
  }
  void gauge(std::string_view of, std::string_view help, Labels labels, double value) override {
    counter(of, help, labels, value);
  }
  void histogram(std::string_view, std::string_view, Labels, const base::Histogram&) override {}

  std::string_view name, label;
  std::optional<double> sum;
};

}  // namespace

World::World(uint64_t seed, const Layout& given, const Weather& first_weather)
    : layout(given), dice(seed), weather(first_weather) {
  seed_cryptography(seed);
  configuration.secrets = {crypto::ClusterSecret::random()};
  base::set_log_level(base::LogLevel::off);
  std::signal(SIGPIPE, SIG_IGN);  // for the TCP visitors
  for (const char* name : {"-a", "-b"}) origins_.emplace_back(name, orders, dice);
  const std::vector listeners = {listener(false), listener(true)};
  const auto address = [](uint8_t last) { return wire::IpAddress::from(Buffer{192, 0, 2, last}); };
  // With direct return, the servers have the listeners' addresses too.
  const bool direct = layout.passthrough != balancer::Forward::nat;
  nodes_.emplace_back(
      10, address(11),
      dataplane::Settings{
          .workers = layout.workers, .listeners = listeners, .source_addresses = {address(11)}},
      0, layout.knows_rss);
  for (uint8_t i = 0; layout.passthrough && i < 2; ++i) {
    dataplane::Settings device{.workers = 1U + i, .listeners = {{address(100 + i), 443}}};
    if (direct) device.listeners.insert(device.listeners.end(), listeners.begin(), listeners.end());
    nodes_.emplace_back(100 + i, address(100 + i), device, 8 + i);
    if (layout.http3_backends) gateways_.emplace_back(i);
  }
  if (layout.tcp) {
    const int socket = tcp_port_.emplace("-front").listener.get();
    tcp_ports_.push_back({listener(false), base::Descriptor::duplicate(socket)});
  }
  reload();
  run_for(10ms);  // for ARP
}

World::~World() {
  nodes_.clear();
  EXPECT_EQ(nic().buffers_in_use(), 0) << "buffers were leaked";
}

void World::reload() {
  for (size_t i = 0; i < nodes_.size(); ++i) configure(nodes_[i], i);
}

balancer::PoolSettings World::web_pool(bool is_front) const {
  using enum balancer::Protocol;
  balancer::PoolSettings pool{.name = "web",
                              .protocol = configuration.backends,
                              .policy = configuration.policy,
                              .http = {.connect_timeout = 60s}};
  if (pool.protocol == http3 && !is_front) pool.protocol = http2;
  if (pool.protocol == http3)
    pool.http.tls = {.verify = false, .server_name = "example.test", .alpn = "h3"};
  for (size_t i = 0; i < origins_.size(); ++i) {
    if (!configuration.listed[i]) continue;
    pool.servers.push_back(
        {*wire::ServerAddress::parse(pool.protocol == http3 ? gateways_[i].endpoint.to_string()
                                                            : "unix:" + origins_[i].port.path)});
  }
  return pool;
}

void World::configure(Node& node, uint32_t server_id) {
  const Configuration& wanted = configuration;
  const bool is_front = server_id == 0;
  balancer::RoutingSettings routing{{{.pool = 0}}, {web_pool(is_front)}};
  if (is_front && layout.passthrough) {
    routing.routes.push_back({.hosts = {"through.test"}, .pool = 1, .passthrough = true});
    routing.pools.push_back({.name = "quic",
                             .protocol = balancer::Protocol::quic,
                             .health_check = wanted.quic_check,
                             .quic = {*layout.passthrough, 70s, layout.shares_secret}});
    for (size_t i = 1; i < nodes_.size(); ++i) {
      const auto id = balancer::ServerId::from(Buffer{static_cast<uint8_t>(i)});
      routing.pools[1].servers.push_back(
          {{.endpoint = {nodes_[i].address, 443}}, wanted.listed[i - 1], id});
    }
  }
  std::optional<proxy::AccessLogSettings> access_log;
  if (wanted.access_log) access_log = {"/dev/null"};

  static const crypto::ClusterSecrets kOwnSecret{
      *crypto::ClusterSecret::parse(std::string(64, '5'))};
  engine::Settings engine{.transport = wanted.transport,
                          .tls = {.packets_per_key = wanted.packets_per_key},
                          .secrets = is_front || layout.shares_secret ? wanted.secrets : kOwnSecret,
                          .fully_deployed = wanted.versions.fully_deployed};
  engine.tls.identities.add("*", certificate(layout.long_chain), nullptr);
  const auto settings = std::make_shared<edge::Settings>(
      wanted.versions, wanted.admission, server_id, std::make_shared<engine::Settings>(engine));
  if (is_front) settings->tcp_ports = tcp_ports_;
  if (!is_front && layout.passthrough == balancer::Forward::gue)
    settings->cluster.tunnel_from = {{front().address, 32}};
  node.services.configure(routing, access_log, *settings);
  node.configure(settings, now);
}

wire::Endpoint World::new_address(bool ipv6) {
  using testing::operator+;
  const Buffer own = testing::integer(0x0a000000 + ++addresses_, 4);
  return {wire::IpAddress::from(ipv6 ? testing::hex("20010db8") + own + Buffer(8, 1) : own),
          static_cast<uint16_t>(20'000 + dice.below(20'000))};
}

std::vector<Order*> World::enter(const std::vector<Order>& wanted) {
  std::vector<Order*> own;
  for (const Order& order : wanted) {
    own.push_back(&orders.emplace_back(order));
    own.back()->number = orders.size() - 1;
  }
  return own;
}

Visitor& World::visit(const Trip& trip) {
  return visitors.emplace_back(trip, enter(trip.orders),
                               wire::Path{new_address(trip.ipv6), listener(trip.ipv6)}, now.steady);
}

void World::visit_over_tcp(bool http2, const std::vector<Order>& wanted) {
  tcp_visitors.emplace_back(*tcp_port_, http2, enter(wanted), now.steady);
}

void World::rebind(Visitor& visitor) {
  if (dice.chance(50)) {
    ++visitor.outside.port;
  } else {
    visitor.outside = new_address(visitor.trip.ipv6);
  }
}

void World::send(const wire::Endpoint& from, Bytes payload, std::optional<wire::Endpoint> proves) {
  if (payload.empty()) return;
  if (!wire::is_long_header(payload[0])) {
    ids_.insert(wire::to_buffer(payload.subspan(1, crypto::IdIssuer::kIdSize)));
  }
  last_sent = wire::to_buffer(payload);
  launch({udp_frame({from, listener(!from.address.is_v4()), {front().mac}}, payload), proves});
}

void World::launch(const Transit& transit) {
  const auto udp = read_udp(transit.frame);
  const uint64_t ports = udp ? udp->from.port << 16 | udp->to.port : 0;
  for (const uint64_t part :
       {ports, transit.frame.size(), uint64_t(now.steady.time_since_epoch().count())}) {
    fingerprint_ = (fingerprint_ ^ part) * 0x100000001b3;
  }
  static const bool kTraced = std::getenv("QUICEDGE_TRACE") != nullptr;
  const bool lost = dice.chance(weather.loss);
  if (kTraced && udp) {
    fmt::print("{:.6f} {} > {} {} bytes, first {:02x}{}\n",
               std::chrono::duration<double>(now.steady - kStart).count(), udp->from.to_string(),
               udp->to.to_string(), udp->payload.size(), udp->payload[0], lost ? ", lost" : "");
  }
  if (lost) return;
  // Copies between the front and its servers would count as the edge's own amplification.
  const bool is_passed_on =
      udp && !is_client(udp->to) && !(is_client(udp->from) && is_for(transit.frame, front().mac));
  do {
    const base::Duration late = dice.chance(weather.lateness) ? dice.below(10 * weather.delay) : 0s;
    in_transit_.emplace(now.steady + weather.delay + late, transit);
  } while (!is_passed_on && dice.chance(weather.duplication));
}

// RFC 9000 §8.
void World::charge(Bytes frame) {
  const auto udp = read_udp(frame);
  if (!udp || !is_client(udp->to)) return;
  Account& account = accounts_[udp->to];
  account.sent += udp->payload.size();
  if (account.validated || account.sent <= 3 * account.received) return;
  ADD_FAILURE() << udp->to.to_string() << " is not validated, and was sent " << account.sent
                << " bytes for " << account.received;
  account.validated = true;  // once is enough
}

void World::land(const Transit& transit) {
  const auto udp = read_udp(transit.frame);
  if (udp && is_client(udp->to)) {
    for (Visitor& visitor : visitors) {
      if (visitor.outside == udp->to) visitor.hear(udp->payload, now.steady);
    }
    return;
  }
  for (const Gateway& gateway : gateways_) {
    if (udp && udp->to.address == gateway.far_side)
      return gateway.reply(udp->to.port, udp->payload);
  }
  for (Node& node : nodes_) {
    if (!is_for(transit.frame, node.mac)) continue;
    if (udp && is_client(udp->from) && &node == &front()) {
      accounts_[udp->from].received += udp->payload.size();
      if (transit.proves) accounts_[*transit.proves].validated = true;
    }
    const unsigned queues = node.cores.size();
    node.receive(transit.frame,
                 udp ? testing::usual_queue(udp->from, udp->to, queues) : dice.below(queues));
  }
}

bool World::poll_sockets() {
  bool worked = false;
  for (Origin& origin : origins_) worked |= origin.poll(now.steady);
  for (TcpVisitor& visitor : tcp_visitors) worked |= visitor.poll(now.steady);
  for (size_t i = 0; i < gateways_.size(); ++i) {
    const Node& server = nodes_[i + 1];
    worked |= gateways_[i].poll([&](const wire::Endpoint& from, Bytes payload) {
      launch({udp_frame({from, {server.address, 443}, {server.mac}}, payload)});
    });
  }
  return worked;
}

void World::step(base::Instant limit) {
  while (!in_transit_.empty() && in_transit_.begin()->first <= now.steady) {
    land(in_transit_.extract(in_transit_.begin()).mapped());
  }
  bool worked = poll_sockets();
  std::vector<Buffer> sent;
  for (Node& node : nodes_) worked |= node.turn(now, sent);
  for (Buffer& frame : sent) {
    charge(frame);
    launch({std::move(frame)});
  }
  base::Instant next = limit;
  for (Visitor& visitor : visitors) {
    if (visitor.due <= now.steady) {
      for (const auto& [payload, proves] : visitor.act(now.steady))
        send(visitor.outside, payload, proves);
    }
    next = std::min(next, visitor.due);
  }
  if (!in_transit_.empty()) next = std::min(next, in_transit_.begin()->first);
  for (const Node& node : nodes_) next = std::min(next, node.deadline(now.steady));
  for (const Origin& origin : origins_) next = std::min(next, origin.deadline(now.steady));
  for (const TcpVisitor& visitor : tcp_visitors)
    next = std::min(next, visitor.deadline(now.steady));
  const base::Duration passed = worked || next < now.steady + kTurn ? kTurn : next - now.steady;
  now.steady += passed;
  now.wall += passed;
}

bool World::run_until(const std::function<bool()>& done, base::Duration patience) {
  // The limit keeps a step from jumping far past the moment at which it is done.
  for (const base::Instant end = now.steady + patience; !done() && now.steady < end;) {
    step(std::min(end, now.steady + 1s));
  }
  return done();
}

void World::run_for(base::Duration time) {
  for (const base::Instant end = now.steady + time; now.steady < end;) step(end);
}

bool World::serves(const Visitor& visitor) {
  EXPECT_TRUE(run_until([&] { return visitor.done(); })) << "a request never ended";
  return visitor.satisfied();
}

void World::expect_nothing_left() {
  if (std::exchange(configuration.quic_check, std::nullopt))
    reload();  // checks are connections too
  weather = {};
  run_for(200s);
  for (const char* gauge :
       {"connections", "half_open_connections", "open_requests", "http_requests_active",
        "first_flights", "first_flight_bytes", "unanswered_flows"}) {
    EXPECT_EQ(total(gauge), 0) << gauge;
  }
  EXPECT_EQ(layout.passthrough ? metric("flows") : 0, 0);
  for (const Origin& origin : origins_) EXPECT_EQ(origin.connections(), 0);
  size_t workers = 0;
  for (const Node& node : nodes_) {
    for (const Node::Core& core : node.cores) {
      EXPECT_EQ(core.dispatcher().open_connections(), 0);
      // Only the front of a pool has something to do for ever: it asks for its neighbours.
      if (&node != &front() || !layout.passthrough) {
        EXPECT_EQ(core.dispatcher().next_deadline(), base::kNever) << "a timer is left";
      }
      ++workers;
    }
  }
  EXPECT_LE(nic().buffers_in_use(), workers) << "each may keep one for its next datagram";
  expect_ids_forgotten();
}

// The tables of IDs have no gauge, so we ask for every ID that was used.
void World::expect_ids_forgotten() {
  using testing::operator+;
  const auto unknown = [this] {
    return total("stateless_resets_total") + total("dropped_packets_total", "reset_limit") +
           total("dropped_packets_total", "unknown_connection") +
           total("dropped_packets_total", "other_instance") +
           total("dropped_packets_total", "flow_limit");
  };
  const double unknown_before = unknown();
  const double followed_before = metric("routed_ids_total", "table");
  for (const Buffer& id : ids_) {
    send(new_address(), Buffer{0x40} + id + Buffer(40));
    run_for(5ms);
  }
  EXPECT_EQ(unknown() - unknown_before, ids_.size()) << "an engine still knows an ID";
  EXPECT_EQ(metric("routed_ids_total", "table"), followed_before)
      << "passthrough still knows an ID";
}

double World::metric(const std::string& name, const std::string& label) const {
  Sum sum(name, label);
  nodes_.front().report(sum);
  EXPECT_TRUE(sum.sum) << "there is no metric " << name << " " << label;
  return sum.sum.value_or(0);
}

double World::total(const std::string& name, const std::string& label) const {
  Sum sum(name, label);
  for (const Node& node : nodes_) node.report(sum);
  return sum.sum.value();
}

}  // namespace quicedge::simulation

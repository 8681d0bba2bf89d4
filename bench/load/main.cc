// The load generator. It prints "ready" once it has prepared, and then one JSON object.
#include <fmt/format.h>
#include <netinet/ether.h>

#include <CLI/CLI.hpp>
#include <filesystem>
#include <fstream>

#include "bench/load/crowd.h"
#include "bench/load/first_flights.h"
#include "bench/load/flooded_port.h"
#include "bench/load/flows.h"
#include "bench/load/link.h"
#include "bench/load/threads.h"

namespace quicedge::bench {
namespace {

constexpr std::string_view kForged = "198.18.64.0/18";

struct Options {
  std::string interface, memif, pci;
  std::string target, target_mac, source_mac, sources;
  unsigned threads = 1;
  double seconds = 1;
  bool on_cue = false;
  bool deep_rings = false;
  FirstFlights::Kind kind{};
  std::optional<std::string> backend;
  size_t distinct = 16'384;
  std::string body_file, second_target;
  unsigned round_trip_ms = 0;
  double loss_percent = 0;
  uint64_t flood_rate = 0;
  CrowdSettings crowd;
};

void describe(CLI::App& app, Options& options) {
  CrowdSettings& crowd = options.crowd;
  app.require_subcommand(1)->fallthrough()->option_defaults()->always_capture_default();
  auto* port = app.add_option_group("Port")->require_option(1);
  port->add_option("--interface", options.interface, "Use a packet socket on this interface");
  auto* memif =
      port->add_option("--memif", options.memif, "Use DPDK, as the client of this memif socket");
  port->add_option("--pci", options.pci, "Use DPDK, on the NIC at this address");
  app.add_option("--target", options.target, "The server's ADDRESS:PORT")->required();
  app.add_option("--target-mac", options.target_mac, "The server's MAC address")->required();
  app.add_option("--name", crowd.requests.server_name, "The server's host name")->required();
  app.add_option("--sources", options.sources,
                 "The clients' prefix, inside 198.18.0.0/15 or 2001:2::/48");
  auto* threads = app.add_option("--threads", options.threads, "Each has a queue of the device")
                      ->check(CLI::Range(1, 64))
                      ->excludes(memif);
  app.add_option("--source-mac", options.source_mac,
                 "On a veth, another than the interface's spares its kernel the replies");
  app.add_option("--seconds", options.seconds, "How long at most")->check(CLI::Range(0.001, 600.0));
  app.add_flag("--deep-rings", options.deep_rings,
               "On memif, zero-copy rings of 8,192 frames, not 1,024");
  app.add_flag("--on-cue", options.on_cue, "Prepare, and start when the standard input ends");
  app.add_option("--rate", crowd.rate, "Datagrams or connections a second; 0 for no limit")
      ->check(CLI::Range(0, 1'000'000'000));

  auto* round_trip =
      app.add_option("--round-trip", options.round_trip_ms,
                     "Emulate a path of 100 Mbit/s toward the clients, with so many milliseconds")
          ->check(CLI::Range(1, 2000))
          ->excludes(threads);
  app.add_option("--loss", options.loss_percent, "The percentage of frames that it loses")
      ->check(CLI::Range(0.0, 100.0))
      ->needs(round_trip);

  auto* flood = app.add_subcommand("flood", "Send first flights and count the right answers");
  const std::map<std::string, FirstFlights::Kind> kinds = {
      {"unknown-version", FirstFlights::Kind::unknown_version},
      {"initial", FirstFlights::Kind::whole},
      {"incomplete", FirstFlights::Kind::incomplete}};
  flood->add_option("kind", options.kind)->required()->transform(CLI::CheckedTransformer(kinds));

  auto* flows = app.add_subcommand("flows", "Send 1-RTT packets and count those that get through");
  flows->add_option("--backend", options.backend,
                    "The ADDRESS:PORT among --sources that they go to; without it they come back");
  auto* tunnel = app.add_subcommand("tunnel", "The same with QUIC-LB IDs, to come back in GUE");
  tunnel
      ->add_option("--backend", options.backend, "The ADDRESS:PORT among --sources of their server")
      ->required();

  auto* get = app.add_subcommand("get", "Make HTTP/3 requests and count the right responses");
  get->add_option("--path", crowd.requests.path, "What to ask for");
  get->add_option("--expect", options.body_file, "A file with the right body")
      ->required()
      ->check(CLI::ExistingFile);
  get->add_option("--connections", crowd.connections, "In all")->check(CLI::Range(1, 10'000'000));
  get->add_option("--parallel", crowd.parallel, "Connections at once")
      ->check(CLI::Range(1, 10'000));
  get->add_option("--requests", crowd.requests.count, "On each connection");
  get->add_option("--streams", crowd.requests.streams, "Requests at once on each connection")
      ->check(CLI::Range(1, 1000));
  get->add_option("--upload", crowd.requests.upload, "POST so many bytes");
  get->add_option("--second-target", options.second_target,
                  "The ADDRESS:PORT for every second connection");
  get->add_flag("--browser-headers", crowd.requests.browser_headers,
                "Send a browser's usual headers");
  get->add_flag("--resume", crowd.requests.resume, "Resume each session after the first");
  get->add_flag("--abandon", crowd.abandon, "When the time is up, wait for no response");
  get->add_flag("--leave-open", crowd.leave_open, "Leave each connection idle on the server");
  auto* steady = get->add_option("--steady", crowd.steady,
                                 "Further connections that stay open, and whose requests are timed")
                     ->check(CLI::Range(0, 1000));
  get->add_flag("--token", crowd.use_token, "Present a token; needs --sources of one address")
      ->needs(steady)
      ->excludes(threads);
  get->add_option("--flood", options.flood_rate,
                  fmt::format("Send so many Initials a second meanwhile, from {}", kForged))
      ->check(CLI::Range(0, 100'000'000))
      ->needs(steady)
      ->excludes(threads);
  get->add_flag("--spin", crowd.spin, "Poll for answers without sleeping");

  for (CLI::App* command : {flood, flows, tunnel, get}) {
    command->add_option("--distinct", options.distinct, "Datagrams in a flood, before they repeat")
        ->check(CLI::Range(1, 4'000'000));
  }
}

wire::MacAddress read_mac(const std::string& option, const std::string& text) {
  ether_addr mac{};
  if (!ether_aton_r(text.c_str(), &mac) || (mac.ether_addr_octet[0] & 1) != 0) {
    throw CLI::ValidationError(option, "write one host's MAC address");
  }
  return std::to_array(mac.ether_addr_octet);
}

Route route_of(const Options& options) {
  const auto target = wire::Endpoint::parse(options.target);
  if (!target || !target->address.can_be_a_peer()) {
    throw CLI::ValidationError("--target", "write one host's ADDRESS:PORT");
  }
  const bool v4 = target->address.is_v4();
  const char* usual = v4 ? "198.18.128.0/17" : "2001:2:0:8000::/49";
  const auto sources = Sources::parse(options.sources.empty() ? usual : options.sources);
  if (!sources || sources->prefix().network.is_v4() != v4) {
    throw CLI::ValidationError(
        "--sources", fmt::format("write a prefix inside {}", v4 ? "198.18.0.0/15" : "2001:2::/48"));
  }
  if (!v4 && options.flood_rate > 0) throw CLI::ValidationError("--flood", "it needs IPv4");
  return {{}, read_mac("--target-mac", options.target_mac), *sources, *target};
}

double seconds(base::Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

void announce(const Options& options) {
  fmt::print("ready\n");
  std::fflush(stdout);
  while (options.on_cue && std::getchar() != EOF) {
  }
}

void print(const FloodResult& result) {
  fmt::print(R"({{"seconds":{},"sent":{},"right":{},"late":{},"other":{},"right_bytes":{}}})"
             "\n",
             seconds(result.elapsed), result.sent, result.right, result.late, result.other,
             result.right_bytes);
}

void print(const CrowdResult& result, const FloodedPort::Counts& flood = {}) {
  const auto percentile = [](const std::vector<base::Duration>& all, size_t percent) {
    return all.empty() ? "null" : fmt::to_string(seconds(all[(all.size() - 1) * percent / 100]));
  };
  fmt::print(R"({{"seconds":{},"started":{},"finished":{},"first_try":{},"retried":{},)"
             R"("right":{},"wrong":{},"handshake_p50":{},"handshake_p99":{},)"
             R"("resumed":{},"body_bytes":{},"second_body_bytes":{},)"
             R"("steady_right":{},"steady_wrong":{},"steady_p50":{},"steady_p99":{},)"
             R"("flood_offered":{},"flood_lost":{},"flood_answered":{},"slowest":{}}})"
             "\n",
             seconds(result.elapsed), result.started, result.finished, result.first_try,
             result.retried, result.responses.right, result.responses.wrong,
             percentile(result.handshakes, 50), percentile(result.handshakes, 99), result.resumed,
             result.body_bytes, result.second_body_bytes, result.steady.right, result.steady.wrong,
             percentile(result.steady.times, 50), percentile(result.steady.times, 99),
             flood.offered, flood.lost, flood.answered, seconds(result.slowest));
}

void run_beside_flood(const Options& options, const Route& route, FramePort& port,
                      base::Duration duration) {
  Route forged = route;
  forged.sources = *Sources::parse(kForged);
  FirstFlights flood(FirstFlights::Kind::whole, forged, options.crowd.requests.server_name,
                     options.distinct);
  // The first pass over a new ring's pages is slow, as it never is on a NIC.
  FirstFlights warm_up(FirstFlights::Kind::unknown_version, forged, "", options.distinct);
  run(warm_up, port, kHeadStart, 0);
  port.expect_repeats(flood.frames());
  announce(options);
  const base::Instant start = std::chrono::steady_clock::now() + kHeadStart;
  FloodedPort flooded(port, flood, forged.sources, options.flood_rate, start, start + duration);
  const CrowdResult result = run(options.crowd, route, flooded, duration);
  print(result, flooded.counts());
}

Queues open_device(const Options& options, const Sources& sources) {
  if (!options.pci.empty()) return open_pci(options.pci, options.threads);
  if (options.memif.empty()) return open_sockets(options.interface, sources, options.threads);
  Queues queues;
  queues.push_back(options.deep_rings ? open_deep_memif(options.memif) : open_memif(options.memif));
  return queues;
}

void generate(Options& options, const std::string& command) {
  Route route = route_of(options);
  const auto backend = wire::Endpoint::parse(options.backend.value_or(""));
  if (options.backend && !backend) throw CLI::ValidationError("--backend", "write ADDRESS:PORT");
  Queues queues = open_device(options, route.sources);
  std::unique_ptr<FramePort>& port = queues.front();
  route.own_mac =
      options.source_mac.empty() ? port->mac() : read_mac("--source-mac", options.source_mac);
  const base::Duration duration(static_cast<int64_t>(options.seconds * 1e9));
  CrowdSettings& crowd = options.crowd;
  if (options.round_trip_ms > 0) {
    port = std::make_unique<SlowLink>(
        std::move(port),
        LinkSettings{std::chrono::milliseconds(options.round_trip_ms), options.loss_percent / 100});
    crowd.requests.window = 16 << 20;  // so that the congestion window is the limit
  }
  crowd.second_target = wire::Endpoint::parse(options.second_target);
  if (!options.second_target.empty() &&
      !(crowd.second_target &&
        crowd.second_target->address.is_v4() == route.target.address.is_v4())) {
    throw CLI::ValidationError("--second-target", "write an ADDRESS:PORT of --target's IP version");
  }
  if (command == "flows") {
    Flows flows(route, backend, options.distinct);
    AllQueues all(queues);
    flows.open(all, crowd.requests.server_name);
    announce(options);
    return print(run(flows, queues, duration, crowd.rate));
  }
  if (command == "tunnel") {
    TunnelledFlows flows(route, backend->address, options.distinct);
    AllQueues all(queues);
    flows.open(all);
    announce(options);
    return print(run(flows, queues, duration, crowd.rate));
  }
  if (command == "flood") {
    FirstFlights flood(options.kind, route, crowd.requests.server_name, options.distinct);
    announce(options);
    return print(run(flood, queues, duration, crowd.rate));
  }
  std::ifstream file(options.body_file, std::ios::binary);
  wire::Buffer& body = crowd.requests.body;
  body.resize(std::filesystem::file_size(options.body_file));
  file.read(reinterpret_cast<char*>(body.data()), std::ssize(body));
  if (options.flood_rate > 0) return run_beside_flood(options, route, *port, duration);
  announce(options);
  print(run(crowd, route, queues, duration));
}

}  // namespace
}  // namespace quicedge::bench

int main(int count, char** arguments) try {
  CLI::App app("Loads one QUIC server of your own, and checks what it answers.");
  quicedge::bench::Options options;
  quicedge::bench::describe(app, options);
  try {
    app.parse(count, arguments);
    quicedge::bench::generate(options, app.get_subcommands().front()->get_name());
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "load: %s\n", error.what());
  return 1;
}

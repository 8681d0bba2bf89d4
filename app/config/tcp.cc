#include "app/config/tcp.h"

#include <fmt/core.h>

#include "app/config/access_lists.h"

namespace quicedge::app::config {
namespace {

using dataplane::Driver;

void add_port(const Value& key, const engine::TcpPortSettings& port, Config& config) {
  auto& ports = config.edge.tcp_ports;
  const dataplane::Settings& device = config.dataplane;
  if (std::ranges::count(ports, port.endpoint, &engine::TcpPortSettings::endpoint) > 0) {
    return key.error(
        fmt::format("TCP {} is used twice; choose another port", port.endpoint.to_string()));
  }
  if (config.admin == port.endpoint) {
    key.error(fmt::format("admin.address is {} too; move one of them", port.endpoint.to_string()));
  }
  if (device.reply_via_gateway && device.driver != Driver::af_packet &&
      device.driver != Driver::af_xdp) {
    key.error(
        R"(with reply_to = "gateway", TCP needs the host to have the address; use the af_xdp or )"
        "af_packet driver");
  }
  ports.push_back(port);
  config.dataplane.tcp_ports.push_back(port.endpoint);
}

void read_listener(const Table& table, Config& config) {
  const Value tcp = table["tcp"];
  const Value http = table["http_port"];
  const Value proxies = table["proxy_protocol_from"];
  const bool has_tls = tcp.boolean().value_or(false);
  const auto http_port = http.integer<uint16_t>(1);
  if (proxies && !has_tls)
    proxies.error("this is for TCP; add tcp = true, or for QUIC write udp_proxy_protocol_from");
  if (http && !has_tls)
    http.error("browsers follow its redirects over TCP; add tcp = true, or remove this key");
  engine::TcpPortSettings port{.proxies = read_prefixes(proxies)};
  const auto endpoint = listener_address(table);
  if (!endpoint || !has_tls) return;

  port.endpoint = *endpoint;
  for (const auto& [listener, access] : config.edge.admission.access) {
    if (listener == *endpoint) port.access = access;
  }
  add_port(tcp, port, config);
  if (!http_port) return;
  port.https_port = std::exchange(port.endpoint.port, *http_port);
  add_port(http, port, config);
}

}  // namespace

void read_tcp_ports(const Table& root, Config& config) {
  for (const Value& item : root["listener"].list()) {
    if (item.is_table()) read_listener(item.table(), config);
  }
  for (const balancer::PoolSettings& pool : config.routing.pools) {
    if (!pool.quic.tcp || !config.edge.tcp_ports.empty()) continue;
    root["pool"].table()[pool.name].table()["tcp"].error(
        "no listener takes TCP; add tcp = true to a [[listener]]");
  }
}

}  // namespace quicedge::app::config

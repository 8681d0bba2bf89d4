#include "app/config/routes.h"

#include <fmt/core.h>

#include <map>

#include <set>
#include "app/config/pools.h"
#include "app/config/text.h"
#include "balancer/path.h"
#include "http/fields.h"

namespace quicedge::app::config {
namespace {

std::optional<std::string> read_field_name(const Value& where, std::string_view written) {
  std::string name = lower_case(written);
  if (!http::is_token(name)) {
    where.error(fmt::format(R"({} is not a header's name; write one such as "X-Frame-Options")",
                            in_quotes(written)));
  } else if (http::is_hop_by_hop(name) || name == "content-length" || name == "early-data") {
    where.error(fmt::format("{} is set by the proxy itself; remove it", in_quotes(written)));
  } else {
    return name;
  }
  return std::nullopt;
}

// Such as "$remote_addr" or "${host}" from nginx, or "%[src]" from HAProxy.
std::optional<std::string> find_variable(std::string_view text) {
  constexpr std::string_view kName = "abcdefghijklmnopqrstuvwxyz_";
  for (size_t at = 0; (at = text.find_first_of("$%", at)) != text.npos; ++at) {
    const std::string_view rest = text.substr(at);
    const size_t end = rest.starts_with("${")   ? rest.find('}') + 1
                       : rest.starts_with("%[") ? rest.find(']') + 1
                       : rest[0] == '$' ? std::min(rest.find_first_not_of(kName, 1), rest.size())
                                        : 0;
    if (end > 3) return std::string(rest.substr(0, end));
  }
  return std::nullopt;
}

void warn_of_variable(const Value& item, std::string_view text) {
  const auto variable = find_variable(text);
  if (!variable) return;
  const bool is_address = variable->find("remote_addr") != std::string::npos ||
                          variable->find("forwarded_for") != std::string::npos ||
                          variable == "%[src]";
  item.warn(fmt::format("{} is sent as it is, since `set` has no variables; {}",
                        in_quotes(*variable),
                        is_address ? "the client's address is already in X-Forwarded-For"
                                   : "write the value itself"));
}

balancer::HeaderEdits read_edits(const Table& table) {
  balancer::HeaderEdits edits;
  for (const auto& [key, value] : table["set"].table().entries()) {
    const auto name = read_field_name(value, key);
    if (name && edits.affects(*name)) value.error("this header is set twice; keep one");
    for (const Value& item : value.list()) {
      const auto text = item.string();
      if (text && !http::is_field_value(*text)) {
        item.error("a header cannot hold a line break or other control character; remove it");
      }
      if (text) warn_of_variable(item, *text);
      if (name && text) edits.set.emplace_back(*name, trimmed(*text));
    }
  }
  for (const Value& item : table["remove"].list()) {
    const auto text = item.string();
    const auto name = text ? read_field_name(item, *text) : std::nullopt;
    if (name == "host") item.error("every request needs a Host; set it instead");
    if (name) edits.remove.push_back(*name);
  }
  return edits;
}

// Nothing if one is wrong, and an empty list for every host.
std::optional<std::vector<std::string>> read_hosts(const Value& value) {
  if (value && value.list().empty()) {
    value.error("this would match nothing; list a host, or remove the key to match all");
    return std::nullopt;
  }
  std::vector<std::string> hosts;
  bool valid = true;
  for (const Value& item : value.list()) {
    const auto host = item.host();
    valid = valid && host;
    if (host && std::ranges::find(hosts, *host) == hosts.end()) hosts.push_back(*host);
  }
  if (!valid) return std::nullopt;
  if (std::ranges::find(hosts, "*") == hosts.end()) return hosts;
  if (hosts.size() > 1) value.error(R"("*" matches every host; give it a route of its own)");
  return std::vector<std::string>{};
}

std::optional<std::string> read_path_prefix(const Value& value) {
  if (!value) return "/";
  const auto prefix = value.string();
  if (!prefix) return std::nullopt;
  if (prefix->starts_with('/') && prefix->find_first_of("?#*;") == std::string::npos) {
    return balancer::normalize_path(*prefix);
  }
  value.error(R"(a prefix starts with "/" and has no query or wildcard; write one such as "/api")");
  return std::nullopt;
}

void check_alpn(const Value& value) {
  if (value && value.list().empty()) value.error(R"(this would match nothing; write ["h3"])");
  for (const Value& item : value.list()) {
    if (item.string().value_or("h3") == "h3") continue;
    item.error(R"(a route that is answered here speaks only HTTP/3; write "h3")");
  }
}

balancer::FixedResponse read_response(const Table& table) {
  balancer::FixedResponse response;
  assign(response.status, table["status"].integer(200, 599));
  assign(response.body, table["body"].string());
  const unsigned status = response.status;
  if (!response.body.empty() && (status == 204 || status == 205 || status == 304)) {
    table["body"].error(fmt::format("a {} response has no body; remove this key", status));
  }
  return response;
}

std::optional<size_t> find_pool(const Value& value, const std::vector<std::string>& names) {
  const auto name = value.string();
  if (!name) return std::nullopt;
  const auto found = std::ranges::find(names, *name);
  if (found != names.end()) return found - names.begin();
  const auto close = nearest(*name, names);
  value.error(fmt::format("there is no pool {}; {}", in_quotes(*name),
                          close ? fmt::format("did you mean {}?", in_quotes(*close))
                                : fmt::format("add [pool.{}] with its servers", *name)));
  return std::nullopt;
}

void read_action(const Table& table, const std::vector<std::string>& pools,
                 balancer::Route& route) {
  const Value pool = table["pool"];
  const Value respond = table["respond"];
  const Value request_headers = table["request_headers"];
  if (!respond) pool.required(R"("NAME", or respond = { status = 200, body = "ok" })");
  if (pool && respond) respond.error("this route also has a pool; keep one of the two");
  if (respond && request_headers) {
    request_headers.warn(
        "this route answers by itself, so these headers are never sent; remove them");
  }
  route.pool = find_pool(pool, pools);
  route.respond = read_response(respond.table());
  route.request_headers = read_edits(request_headers.table());
  route.response_headers = read_edits(table["response_headers"].table());
}

// False if the route's pool is not a `quic` pool.
bool read_passthrough(const Table& table, const std::vector<balancer::PoolSettings>& pools,
                      balancer::Route& route) {
  if (!table["pool"].is_string()) return false;
  const auto pool =
      std::ranges::find(pools, *table["pool"].string(), &balancer::PoolSettings::name);
  if (pool == pools.end() || !pool->passes_through()) return false;
  route.passthrough = true;
  route.pool = pool - pools.begin();
  route.alpn = read_protocols(table["alpn"]);
  for (const char* key : {"path_prefix", "respond", "request_headers", "response_headers"}) {
    if (!table[key]) continue;
    table[key].error("a route that passes QUIC through sees no requests; remove this key");
    if (table[key].is_table()) table[key].table().ignore_rest();
  }
  return true;
}

// A request is matched only against the routes of its most specific host, as in nginx's `server`.
void check_paths_without_hosts(const std::vector<Table>& tables,
                               const std::vector<balancer::Route>& routes) {
  std::set<std::pair<std::string_view, std::string_view>> served;  // prefix and host
  std::set<std::string_view> hosts;
  for (const balancer::Route& route : routes) {
    if (route.passthrough) continue;
    for (const std::string& host : route.hosts) {
      hosts.insert(host);
      served.emplace(route.path_prefix, host);
    }
  }
  for (size_t i = 0; i < routes.size(); ++i) {
    const std::string& prefix = routes[i].path_prefix;
    if (!routes[i].hosts.empty() || prefix == "/") continue;
    const auto missed = std::ranges::find_if(
        hosts, [&](std::string_view host) { return !served.contains({prefix, host}); });
    if (missed == hosts.end()) continue;
    tables[i].warn(
        fmt::format("this route has no hosts, so it does not apply to {0}, which has routes of its "
                    "own; give {0} a route for {1} too",
                    in_quotes(*missed), in_quotes(prefix)));
  }
}

// A connection goes one way whole, so each protocol of a host is passed to one pool or terminated.
void check_protocols(const std::vector<Table>& tables, const std::vector<balancer::Route>& routes) {
  const auto or_any = [](const std::vector<std::string>& names) {
    return names.empty() ? std::vector<std::string>{"*"} : names;
  };
  std::map<std::pair<std::string, std::string>, size_t> claimed;
  for (size_t i = 0; i < routes.size(); ++i) {
    for (const std::string& host : or_any(routes[i].hosts)) {
      for (const std::string& protocol : or_any(routes[i].alpn)) {
        const size_t first = claimed.try_emplace({host, protocol}, i).first->second;
        if (first == i || !(routes[first].passthrough || routes[i].passthrough)) continue;
        tables[i].error(fmt::format(
            "the route on line {} already takes {} for {}; change the hosts or the alpn of one",
            tables[first].line(), in_quotes(protocol), in_quotes(host)));
      }
    }
  }
}

}  // namespace

balancer::RoutingSettings read_routes(const Table& root) {
  balancer::RoutingSettings settings{.pools = read_pools(root)};
  std::vector<std::string> pool_names;
  pool_names.reserve(settings.pools.size());
  for (const balancer::PoolSettings& pool : settings.pools) pool_names.push_back(pool.name);

  const Value routes = root["route"].required("[[route]] with a pool, or with respond");
  if (routes && routes.list().empty()) routes.error("nothing would be served; add a [[route]]");
  std::map<std::pair<std::string, std::string>, unsigned> claimed;  // by host and prefix: a line
  const std::vector<Table> tables = routes.tables();
  for (const Table& table : tables) {
    balancer::Route& route = settings.routes.emplace_back();
    const auto hosts = read_hosts(table["hosts"]);
    if (hosts) route.hosts = *hosts;
    if (read_passthrough(table, settings.pools, route)) continue;
    const auto prefix = read_path_prefix(table["path_prefix"]);
    check_alpn(table["alpn"]);
    read_action(table, pool_names, route);
    if (!hosts || !prefix) continue;
    route.path_prefix = *prefix;
    for (const std::string& host : hosts->empty() ? std::vector<std::string>{"*"} : *hosts) {
      const auto [first, fresh] = claimed.try_emplace({host, *prefix}, table.line());
      if (fresh) continue;
      table.error(
          fmt::format("the route on line {} already serves {} under {}; change the hosts "
                      "or the path_prefix of one",
                      first->second, in_quotes(host), in_quotes(*prefix)));
    }
  }
  check_protocols(tables, settings.routes);
  check_paths_without_hosts(tables, settings.routes);
  return settings;
}

}  // namespace quicedge::app::config

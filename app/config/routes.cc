#include "app/config/routes.h"

#include <fmt/format.h>

#include <map>
#include <set>

#include "app/config/pools.h"
#include "app/config/rules.h"
#include "app/config/text.h"
#include "balancer/path.h"
#include "http/fields.h"

namespace quicedge::app::config {
namespace {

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

bool is_visible_ascii_path(std::string_view path) {
  return path.starts_with('/') && is_visible_ascii(path) && path.find_first_of("?#") == path.npos;
}

// False if it is wrong.
bool read_path(const Table& table, balancer::Route& route) {
  const Value exact = table["path"];
  const Value prefix = table["path_prefix"];
  if (exact && prefix) exact.error("this route also has a path_prefix; keep one of the two");
  route.exact_path = static_cast<bool>(exact);
  const Value& value = exact ? exact : prefix;
  const auto path = value ? value.string() : "/";
  if (!path) return false;
  if (!path->starts_with('/') || path->find_first_of("?#*;") != std::string::npos) {
    value.error(fmt::format(
        R"(a {} starts with "/" and has no query or wildcard; write one such as "/api")",
        exact ? "path" : "prefix"));
    return false;
  }
  route.path_prefix = balancer::normalize_path(*path);
  return true;
}

balancer::Conditions read_conditions(const Table& table) {
  const auto items_of = [](const Value& value) {
    if (value && value.list().empty())
      value.error("this would match nothing; list a value, or remove the key");
    return value.list();
  };
  std::set<std::string> methods;
  for (const Value& item : items_of(table["methods"])) {
    std::string method = item.string().value_or("GET");
    if (!http::is_token(method))
      item.error(R"(this is not a method; write a list such as ["GET", "POST"])");
    for (char& c : method) c = static_cast<char>(std::toupper(static_cast<unsigned char>(c)));
    if (method == "GET") methods.insert("HEAD");  // RFC 9110 §9.3.2
    methods.insert(method);
  }
  balancer::Conditions conditions{{methods.begin(), methods.end()}};
  for (const auto& [key, value] : table["match_headers"].table().entries()) {
    const auto name = read_header_name(value, key);
    if (name == "host") value.error("a route matches the host by its `hosts`; use that");
    if (name && conditions.headers.contains(*name))
      value.error("this header is named twice; list its values together");
    for (const Value& item : items_of(value)) {
      if (const auto text = item.string(); text && name)
        conditions.headers[*name].emplace_back(trimmed(*text));
    }
  }
  return conditions;
}

void check_alpn(const Value& value) {
  if (value && value.list().empty()) value.error(R"(this would match nothing; write ["h3"])");
  for (const Value& item : value.list()) {
    if (item.string().value_or("h3") == "h3") continue;
    item.error(
        R"(a route that is answered here speaks only HTTP; write "h3", which covers TCP too)");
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

balancer::FixedResponse read_redirect(const Value& value) {
  balancer::FixedResponse response{.status = 308};
  const Value to = value.is_string() ? value : value.table()["to"];
  if (value.is_table()) {
    to.required(R"("https://example.com{path}{query}")");
    assign(response.status,
           value.table()["status"].choice<unsigned>(
               {{"301", 301}, {"302", 302}, {"303", 303}, {"307", 307}, {"308", 308}}));
  }
  response.location = read_template(to);
  if (response.location && !is_visible_ascii(trimmed(*to.string()))) {
    to.error(
        R"(this is not a URL; write one such as "https://example.com{path}{query}", percent-encoded)");
  }
  return response;
}

void read_action(const Table& table, const std::vector<std::string>& pools,
                 balancer::Route& route) {
  const Value pool = table["pool"];
  const Value respond = table["respond"];
  const Value redirect = table["redirect"];
  if (!respond && !redirect) pool.required(R"("NAME", or respond = { status = 200, body = "ok" })");
  if (pool && respond) respond.error("this route also has a pool; keep one of the two");
  if (redirect && (pool || respond)) {
    redirect.error(
        fmt::format("this route also has {}; keep one of the two", pool ? "a pool" : "respond"));
  }
  if (!pool && table["request_headers"]) {
    table["request_headers"].warn(
        "this route answers by itself, so these headers are never sent; remove them");
  }
  route.pool = find_pool(pool, pools);
  route.respond = read_response(respond.table());
  if (redirect) route.respond = read_redirect(redirect);

  const Value replacement = table["replace_prefix"];
  route.replace_prefix = replacement.string();
  if (route.replace_prefix && !is_visible_ascii_path(*route.replace_prefix)) {
    replacement.error(
        R"(this is not a path; write one such as "/" or "/v2", percent-encoded and with no query)");
  }
  if (replacement && respond)
    replacement.error("this route answers by itself, and sends no path on; remove this key");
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
  std::vector<const char*> keys = {"path_prefix", "path",     "methods",       "match_headers",
                                   "respond",     "redirect", "replace_prefix"};
  keys.insert(keys.end(), kRuleKeys.begin(), kRuleKeys.end());
  for (const char* key : keys) {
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

// Header values stay out of it, since they may be secrets.
std::string usual_name(const balancer::Route& route) {
  std::string name = route.hosts.empty() ? "*" : route.hosts.front();
  if (route.passthrough) return name;
  name += (route.exact_path ? "=" : "") + wire::printable(route.path_prefix);
  if (!route.conditions.methods.empty())
    name += fmt::format(" {}", fmt::join(route.conditions.methods, ","));
  for (const auto& [header, values] : route.conditions.headers) name += " " + header;
  return name;
}

void name_routes(const std::vector<Table>& tables, std::vector<balancer::Route>& routes) {
  std::map<std::string, unsigned> uses = {{"(none)", 1}};
  for (size_t i = 0; i < routes.size(); ++i) {
    const Value value = tables[i]["name"];
    const auto name = value.string();
    if (!name) continue;
    if (!is_visible_ascii(*name))
      value.error("a route's name goes into logs and metrics; use ASCII, without spaces");
    routes[i].name = *name;
    if (++uses[*name] > 1) value.error("another route has this name; change one");
  }
  for (balancer::Route& route : routes) {
    if (!route.name.empty()) continue;
    route.name = usual_name(route);
    if (const unsigned number = ++uses[route.name]; number > 1)
      route.name += fmt::format(" #{}", number);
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
  AccessReader access;
  settings.defaults = read_rules(root["route_defaults"].table(), access);
  // The line of the route for each host, path, exactness and conditions.
  std::map<std::tuple<std::string, std::string, bool, balancer::Conditions>, unsigned> claimed;
  const std::vector<Table> tables = routes.tables();
  for (const Table& table : tables) {
    balancer::Route& route = settings.routes.emplace_back();
    const auto hosts = read_hosts(table["hosts"]);
    if (hosts) route.hosts = *hosts;
    if (read_passthrough(table, settings.pools, route)) {
      route.rules.access = access.read(table, settings.defaults.access);
      continue;
    }
    const bool has_path = read_path(table, route);
    route.conditions = read_conditions(table);
    check_alpn(table["alpn"]);
    read_action(table, pool_names, route);
    route.rules = read_rules(table, access, settings.defaults);
    if (!hosts || !has_path) continue;
    for (const std::string& host : hosts->empty() ? std::vector<std::string>{"*"} : *hosts) {
      const auto [first, fresh] = claimed.try_emplace(
          {host, route.path_prefix, route.exact_path, route.conditions}, table.line());
      if (fresh) continue;
      table.error(
          fmt::format("the route on line {} already serves {} under {}; change the hosts "
                      "or the path_prefix of one",
                      first->second, in_quotes(host), in_quotes(route.path_prefix)));
    }
  }
  name_routes(tables, settings.routes);
  check_protocols(tables, settings.routes);
  check_paths_without_hosts(tables, settings.routes);
  return settings;
}

}  // namespace quicedge::app::config

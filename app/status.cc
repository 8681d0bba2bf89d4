#include "app/status.h"

#include <fmt/core.h>

#include <boost/json.hpp>
#include <thread>

#include "app/admin/http.h"

namespace quicedge::app {
namespace {

namespace json = boost::json;

// Escapes control characters, since the response may not come from quicedge.
std::string text(const json::value& value) {
  if (value.is_string()) return wire::printable(std::string_view(value.get_string()));
  if (!value.is_array()) return wire::printable(json::serialize(value));
  std::string items;
  for (const json::value& item : value.get_array())
    items += (items.empty() ? "" : ", ") + text(item);
  return items.empty() ? "none" : items;
}

// Null if the running process is of a release that lacks it.
json::value member(const json::value& object, std::string_view key) {
  const json::value* found = object.as_object().if_contains(key);
  return found != nullptr ? *found : json::value();
}

double number(const json::value& value) {
  return value.to_number<double>();
}

std::string clock_time(const json::value& value) {
  const auto seconds = static_cast<int64_t>(number(value));
  return fmt::format("{}d {:02}:{:02}:{:02}", seconds / 86400, seconds / 3600 % 24,
                     seconds / 60 % 60, seconds % 60);
}

std::string state(const json::value& row) {
  const json::value& name = row.at("state");
  return name == "down" ? "DOWN" : name == "ejected" ? "DOWN (ejected)" : text(name);
}

// Empty for what is passed through.
std::string traffic(const json::value& row, std::string_view before) {
  const json::value& counts = row.at("traffic");
  if (counts.is_null()) return {};
  const double requests = number(counts.at("requests"));
  return fmt::format(
      "{}{:.0f} requests ({} 4xx, {} 5xx), {} in flight, {:.1f} ms, {} bytes in, {} out", before,
      requests, text(counts.at_pointer("/statuses/4xx")), text(counts.at_pointer("/statuses/5xx")),
      text(counts.at("active")),
      1000 * number(counts.at("latency_seconds")) / std::max(requests, 1.0),
      text(counts.at("request_bytes")), text(counts.at("response_bytes")));
}

json::value fetch(const wire::Endpoint& admin) {
  const Page page = http_get(admin, "/status.json");
  if (page.status != 200) throw std::runtime_error(fmt::format("HTTP status {}", page.status));
  json::error_code error;
  json::value status = json::parse(page.body, error);
  if (error || !status.is_object() || !status.get_object().contains("state")) {
    throw std::runtime_error("the response is not from quicedge");
  }
  return status;
}

class Report {
 public:
  Report(const json::value& before, const json::value& now) : before_(before), now_(now) {}

  void print() const {
    print_heading();
    print_rates();
    table("version_mix", "VERSIONS", "HANDSHAKES", [](const json::value& row) {
      if (row.at("handshakes") == 0) return;
      line(text(row.at("original")) + " -> " + text(row.at("negotiated")),
           text(row.at("handshakes")));
    });
    table("drops", "DROPS", "PACKETS", [](const json::value& row) {
      line(text(row.at("reason")), text(row.at("packets")), text(row.at("meaning")));
    });
    table("pools", "POOLS", "HEALTH", [](const json::value& row) {
      line(text(row.at("name")), state(row),
           fmt::format("{} of {} servers in service, {} queued{}", text(row.at("servers_up")),
                       text(row.at("servers")), text(row.at("queued")), traffic(row, ", ")));
    });
    table("backends", "BACKENDS", "HEALTH", print_server);
    table("routes", "ROUTES", "",
          [](const json::value& row) { line(text(row.at("name")), "", traffic(row, "")); });
    table("workers", "WORKERS", "BUSY", [this, index = 0](const json::value&) mutable {
      const double share = rate(fmt::format("/workers/{}/busy_seconds", index));
      line(std::to_string(index++), fmt::format("{:.1f}%", 100 * share));
    });
    table("certificates", "CERTIFICATES", "DAYS LEFT", [](const json::value& row) {
      const double days = (number(row.at("expires")) - std::time(nullptr)) / 86400;
      line(text(row.at("name")), days < 0 ? "EXPIRED" : fmt::format("{:.0f}", std::floor(days)));
    });
    table("acme", "ACME", "STATE", [](const json::value& row) {
      const bool fails = row.at("error") != "";
      const double wait = std::max(0.0, number(row.at("next_attempt")) - std::time(nullptr));
      line(text(row.at("hosts")),
           fails                      ? "FAILING"
           : row.at("issued") == true ? "issued"
                                      : "ordering",
           fmt::format("next attempt in {}{}{}", clock_time(wait), fails ? ": " : "",
                       text(row.at("error"))));
    });
  }

 private:
  static void line(std::string_view name, std::string_view value, std::string_view note = "") {
    fmt::print("{:32} {:>14}{}{}\n", name, value, note.empty() ? "" : "  ", note);
  }

  static void print_server(const json::value& row) {
    std::string note = text(row.at("failures")) + " failures";
    if (member(row, "state").is_null()) {
      return line(text(row.at("pool")) + " " + text(row.at("server")),
                  row.at("up") == true ? "up" : "DOWN", note);
    }
    if (row.at("last_failure") != "") note += " (" + text(row.at("last_failure")) + ")";
    const json::value& check = row.at("last_check");
    line(text(row.at("pool")) + " " + text(row.at("server")), state(row),
         fmt::format("for {}{}{}", clock_time(row.at("state_seconds")),
                     row.at("backup") == true ? ", backup" : "",
                     check.is_null() ? "" : ", last check: " + text(check.at("result"))));
    line("", "", note + traffic(row, ", "));
  }

  template <typename PrintRow>
  void table(const char* key, const char* title, const char* column, PrintRow print_row) const {
    const json::value rows = member(now_, key);
    if (!rows.is_array() || rows.get_array().empty()) return;
    fmt::print("\n");
    line(title, column);
    for (const json::value& row : rows.get_array()) print_row(row);
  }

  double growth(const std::string& pointer) const {
    return number(now_.at_pointer(pointer)) - number(before_.at_pointer(pointer));
  }
  double rate(const std::string& pointer) const {
    return growth(pointer) / growth("/uptime_seconds");
  }

  void print_heading() const {
    const json::value& sets = now_.at("versions");
    fmt::print("quicedge {}: {}, up {}, open connections: {}\n", text(now_.at("release")),
               text(now_.at("state")), clock_time(now_.at("uptime_seconds")),
               text(now_.at("connections")));
    fmt::print("{} on {}\n", text(now_.at("listeners")), text(now_.at("device")));
    if (const json::value dataplane = member(now_, "dataplane"); dataplane.is_object())
      fmt::print("Dataplane: {}.\n", text(dataplane.at("summary")));
    fmt::print("Acceptable: {}. Offered: {}. Fully deployed: {}.\n", text(sets.at("acceptable")),
               text(sets.at("offered")), text(sets.at("fully_deployed")));
    if (now_.at("last_reload_failed").as_bool())
      fmt::print("The last reload failed; see the log.\n");
    if (const json::value keys = member(now_, "pending_keys");
        keys.is_array() && !keys.get_array().empty()) {
      fmt::print("Changed, and pending until an upgrade: {}.\n", text(keys));
    }
    if (const json::value old = member(now_, "old_processes"); old.is_number() && old != 0) {
      fmt::print("Old processes that are finishing their connections: {}.\n", text(old));
    }
    if (now_.at("retry_active").as_bool())
      fmt::print("New clients are being sent Retry packets to validate their addresses.\n");
  }

  void print_rates() const {
    fmt::print("\n");
    line("TRAFFIC", "PER SECOND", fmt::format("{:>16}", "TOTAL"));
    for (const auto& total : now_.at("totals").as_object()) {
      const std::string key(total.key());
      line(wire::printable(key), fmt::format("{:.0f}", rate("/totals/" + key)),
           fmt::format("{:>16}", text(total.value())));
    }
  }

  const json::value& before_;
  const json::value& now_;
};

std::optional<wire::Endpoint> find_admin(const StatusOptions& options) {
  if (options.config.empty()) {
    const auto address = wire::Endpoint::parse(options.address);
    if (!address)
      complain("give the admin endpoint's IP address and port, such as 127.0.0.1:9464.");
    return address;
  }
  const auto config = load_config(options.config, config::Scope::admin);
  if (config && !config->admin) {
    complain(options.config + " has no [admin] section; add one with an address, and upgrade.");
  }
  return config ? config->admin : std::nullopt;
}

}  // namespace

Exit status(const StatusOptions& options) {
  const auto admin = find_admin(options);
  if (!admin) return Exit::usage;
  try {
    json::value now = fetch(*admin);
    if (options.json) {
      fmt::print("{}\n", json::serialize(now));
    } else {
      std::this_thread::sleep_for(std::chrono::seconds(1));
      const json::value before = std::exchange(now, fetch(*admin));
      Report(before, now).print();
    }
    return now.at("state") == "ready" ? Exit::done : Exit::failed;
  } catch (const std::exception& error) {
    complain(fmt::format("no status from {} ({}); is quicedge running, with that admin.address?",
                         admin->to_string(), error.what()));
    return Exit::failed;
  }
}

}  // namespace quicedge::app

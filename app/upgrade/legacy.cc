#include "app/upgrade/legacy.h"

#include <boost/json/array.hpp>
#include <boost/json/value.hpp>

namespace quicedge::app {

namespace {

namespace json = boost::json;

constexpr base::Duration kPatience = std::chrono::seconds(10);
constexpr size_t kServersPerMessage = 256;

void send(const Channel& channel, const json::object& body, std::span<const int> descriptors = {}) {
  if (!channel.send(body, descriptors)) throw std::runtime_error("the new process has gone");
}

[[noreturn]] void refuse_value() {
  throw std::runtime_error("the old process has sent a malformed value");
}

template <typename T>
T required(std::optional<T> value) {
  if (!value) refuse_value();
  return std::move(*value);
}

std::string_view text(const json::value& value) {
  return value.as_string();
}

json::object describe(const dataplane::OldProcess& process) {
  json::array endpoints;
  for (const wire::Endpoint& each : process.endpoints)
    endpoints.push_back(json::array{each.address.to_string(), each.port});
  return {{"type", "process"},
          {"name", process.name},
          {"pid", process.pid},
          {"mac", wire::to_hex(process.mac)},
          {"endpoints", std::move(endpoints)}};
}

std::shared_ptr<dataplane::OldProcess> read_process(const json::object& body) {
  auto process = std::make_shared<dataplane::OldProcess>();
  process->name = body.at("name").to_number<uint64_t>();
  process->pid = body.at("pid").to_number<int>();
  const wire::Buffer mac = required(wire::from_hex(text(body.at("mac"))));
  std::copy_n(mac.begin(), std::min(mac.size(), process->mac.size()), process->mac.begin());
  for (const json::value& each : body.at("endpoints").as_array()) {
    process->endpoints.push_back(
        {required(wire::IpAddress::parse(text(each.at(0)))), each.at(1).to_number<uint16_t>()});
  }
  return process;
}

void send_health(const Channel& channel, const balancer::SavedHealth& health) {
  json::array servers;
  size_t count = 0;
  for (const auto& [key, saved] : health) {
    servers.push_back(json::array{key.first, key.second, saved.passes_checks, saved.drained,
                                  saved.ejected_until.time_since_epoch().count()});
    if (++count % kServersPerMessage != 0 && count < health.size()) continue;
    send(channel, {{"type", "health"}, {"servers", std::exchange(servers, {})}});
  }
}

void read_health(const json::object& body, balancer::SavedHealth& health) {
  for (const json::value& each : body.at("servers").as_array()) {
    health[{std::string(text(each.at(0))), std::string(text(each.at(1)))}] = {
        each.at(2).as_bool(), each.at(3).as_bool(),
        base::Instant(base::Duration(each.at(4).as_int64()))};
  }
}

Legacy read_greeting(const json::object& body) {
  if (body.at("version").as_int64() > Legacy::kVersion) {
    throw std::runtime_error(
        "the running process is of a later release, which this one cannot replace; restart the "
        "service instead");
  }
  Legacy legacy{.process = read_process(body.at("process").as_object()),
                .workers = body.at("workers").to_number<unsigned>()};
  if (legacy.workers == 0 || legacy.workers > dataplane::kMaxWorkers) refuse_value();
  legacy.device = {static_cast<dataplane::Driver>(body.at("driver").as_int64()),
                   std::string(text(body.at("device"))), legacy.process->mac};
  for (const json::value& secret : body.at("id_secrets").as_array()) {
    legacy.id_secrets.push_back(required(crypto::ClusterSecret::parse(text(secret))));
  }
  legacy.own_secret = crypto::ClusterSecret::parse(text(body.at("own_secret")));
  if (const auto* watchdog = body.if_contains("watchdog"))
    legacy.watchdog = base::Duration(watchdog->as_int64());
  if (const auto* admin = body.if_contains("admin"))
    legacy.admin_address = wire::Endpoint::parse(text(*admin));
  return legacy;
}

}  // namespace

void send_legacy(const Channel& channel, const Legacy& legacy) {
  json::array secrets;
  for (const crypto::ClusterSecret& secret : legacy.id_secrets)
    secrets.emplace_back(secret.to_hex());
  json::object greeting = {{"type", "legacy"},
                           {"version", Legacy::kVersion},
                           {"process", describe(*legacy.process)},
                           {"workers", legacy.workers},
                           {"driver", static_cast<int>(legacy.device.driver)},
                           {"device", legacy.device.device},
                           {"id_secrets", std::move(secrets)},
                           {"own_secret", legacy.own_secret->to_hex()}};
  if (legacy.watchdog) greeting["watchdog"] = legacy.watchdog->count();
  if (legacy.admin_address) greeting["admin"] = legacy.admin_address->to_string();
  send(channel, greeting);

  const auto send_descriptor = [&](std::string_view name, const base::Descriptor& descriptor) {
    if (descriptor)
      send(channel, {{"type", "descriptor"}, {"name", name}}, std::array{descriptor.get()});
  };
  send_descriptor("admin", legacy.admin_socket);
  send_descriptor("control", legacy.control_socket);
  send_descriptor("replay filter", legacy.replay_filter);
  for (const auto& [name, descriptor] : legacy.device.descriptors)
    send_descriptor(name, descriptor);

  for (const auto& process : legacy.older) {
    std::vector<int> sockets(process->sockets.size());
    std::ranges::transform(process->sockets, sockets.begin(), &base::Descriptor::get);
    send(channel, describe(*process), sockets);
  }
  send_health(channel, legacy.health);
  send(channel, {{"type", "end"}});
}

Legacy receive_legacy(Channel& channel, const ControlMessage& first) {
  Legacy legacy = read_greeting(first.body);
  for (;;) {
    auto message = channel.receive(kPatience);
    if (!message) throw std::runtime_error("the old process has stopped answering");
    if (message->is("end")) break;
    if (message->is("descriptor")) {
      legacy.device.descriptors[message->text("name")] = std::move(message->descriptors.at(0));
    } else if (message->is("process")) {
      legacy.older.push_back(read_process(message->body));
      legacy.older.back()->sockets = std::move(message->descriptors);
    } else if (message->is("health")) {
      read_health(message->body, legacy.health);
    }
  }
  legacy.admin_socket = legacy.device.take("admin");
  legacy.control_socket = legacy.device.take("control");
  legacy.replay_filter = legacy.device.take("replay filter");
  return legacy;
}

}  // namespace quicedge::app

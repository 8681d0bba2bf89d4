#include "app/run/reload.h"

#include <boost/json/array.hpp>
#include "base/log.h"
#include "proxy/services.h"

namespace quicedge::app {

namespace {

// A reload that has taken this long gives way to a newer one.
constexpr base::Duration kSlowReload = std::chrono::seconds(1);
constexpr size_t kMaxWaiting = 32;
constexpr size_t kMaxReplyText = size_t{24} << 10;

}  // namespace

PreparedReload::PreparedReload(const std::string& file, const std::set<std::string>& known) {
  config::Problems found(file);
  config = config::load(file, found);
  problems = found.lines();
  if (!config) return;
  std::set<std::string> names = proxy::host_names_in(config->routing.pools);
  std::erase_if(names, [&](const std::string& name) { return known.contains(name); });
  new_names = proxy::look_up_all(names);
}

std::vector<std::string_view> UpgradeOnlySettings::keys_changed_in(
    const config::Config& next) const {
  std::vector<std::string_view> keys;
  const auto compare = [&](std::string_view key, const auto& running, const auto& wanted) {
    if (running != wanted) keys.push_back(key);
  };
  compare("dataplane.driver", device_.driver, next.dataplane.driver);
  compare("dataplane.device", device_.device, next.dataplane.device);
  compare("dataplane.workers", device_.workers, next.dataplane.workers);
  compare("dataplane.cores", device_.cores, next.dataplane.cores);
  compare("dataplane.idle", device_.idle, next.dataplane.idle);
  compare("dataplane.mtu", device_.mtu, next.dataplane.mtu);
  compare("dataplane.segmentation_offload", device_.segmentation_offload,
          next.dataplane.segmentation_offload);
  compare("listener.address", device_.listeners, next.dataplane.listeners);
  if (device_.listeners == next.dataplane.listeners)
    compare("listener.tcp or http_port", device_.tcp_ports, next.dataplane.tcp_ports);
  if (keys.empty()) compare("dataplane", device_, next.dataplane);
  compare("cluster.server_id", server_id_, next.edge.server_id);
  compare("admin.address", admin_, next.admin);
  compare("process.user", user_, next.process.user);
  return keys;
}

Reloader::Reloader(std::string file, const config::Config& running, const ServiceManager& manager,
                   Apply apply)
    : file_(std::move(file)),
      upgrade_only_(running),
      manager_(manager),
      apply_(std::move(apply)),
      host_names_(proxy::host_names_in(running.routing.pools)) {}

void Reloader::request(Channel& channel) {
  if (waiting_.size() + waiting_for_next_.size() >= kMaxWaiting) {
    channel.send({{"type", "busy"}, {"with", "a reload"}});
    return;
  }
  waiting_for_next_.push_back(std::move(channel));
  wanted_ = true;
}

void Reloader::advance() {
  if (running_ && running_->is_finished()) {
    std::vector<std::string> lines;
    const Exit status = finish(lines);
    running_.reset();
    conclude(status, lines);
  }
  const bool may_begin = !running_ || std::chrono::steady_clock::now() - began_ > kSlowReload;
  if (may_begin && std::exchange(wanted_, false)) begin();
}

void Reloader::begin() try {
  manager_.reloading();
  began_ = std::chrono::steady_clock::now();
  std::ranges::move(std::exchange(waiting_for_next_, {}), std::back_inserter(waiting_));
  running_.emplace("reload",
                   [file = file_, known = host_names_] { return PreparedReload(file, known); });
} catch (const std::exception& error) {
  base::log_error("Cannot begin to reload: {}", error.what());
  conclude(Exit::failed, {});
}

Exit Reloader::finish(std::vector<std::string>& lines) try {
  auto [config, problems, new_names] = running_->take();
  lines = std::move(problems);
  for (const std::string& line : lines)
    base::log(config ? base::LogLevel::warning : base::LogLevel::error, "{}", line);
  if (!config) return Exit::usage;
  std::set<std::string> names = proxy::host_names_in(config->routing.pools);
  std::vector<std::string_view> keys = upgrade_only_.keys_changed_in(*config);
  apply_(*config, new_names);
  host_names_ = std::move(names);
  for (const std::string_view key : keys) {
    base::log_warning("{} has changed, which needs an upgrade; the old value is still in use", key);
  }
  const std::lock_guard lock(mutex_);
  pending_keys_ = std::move(keys);
  return Exit::done;
} catch (const std::exception& error) {
  base::log_error("{}", error.what());
  base::had_memory_for([&] { lines.emplace_back(error.what()); });
  return Exit::failed;
}

void Reloader::conclude(Exit status, std::span<const std::string> lines) {
  const bool done = status == Exit::done;
  (done ? done_ : failed_).add();
  last_failed_ = !done;
  if (done) {
    base::log_info("Reloaded {}", file_);
  } else {
    base::log_error("Reload failed; the previous configuration is still in use");
  }
  manager_.ready(done ? "Serving" : "Reload failed; serving the previous configuration");

  const std::vector<Channel> waiting = std::exchange(waiting_, {});
  if (waiting.empty()) return;
  base::had_memory_for([&] {
    boost::json::array shown;
    size_t size = 0;
    for (const std::string& line : lines) {
      size += line.size();
      shown.emplace_back(size <= kMaxReplyText ? line : "The log has the rest.");
      if (size > kMaxReplyText) break;
    }
    const boost::json::object reply = {
        {"type", "reloaded"},
        {"file", file_},
        {"status", static_cast<int>(status)},
        {"lines", std::move(shown)},
        {"pending", boost::json::array(pending_keys_.begin(), pending_keys_.end())}};
    for (const Channel& channel : waiting) channel.send(reply);
  });
}

void Reloader::report(Overview& overview) const {
  Metrics& metrics = overview.metrics;
  constexpr std::string_view kHelp = "Configuration reloads, by result.";
  metrics.counter("reloads_total", kHelp, {{"result", "done"}}, done_.value());
  metrics.counter("reloads_total", kHelp, {{"result", "failed"}}, failed_.value());
  metrics.gauge("last_reload_failed", "1 if the most recent configuration reload failed.", {},
                last_failed_);
  const std::lock_guard lock(mutex_);
  overview.pending_keys = pending_keys_;
  metrics.gauge("pending_keys",
                "Keys that have changed in the file, and apply only after an upgrade.", {},
                pending_keys_.size());
}

}  // namespace quicedge::app

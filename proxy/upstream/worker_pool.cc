#include "proxy/upstream/worker_pool.h"

#include <map>
#include <set>

#include "http/fields.h"

namespace quicedge::proxy {
namespace {

using balancer::Policy;

// 2^64 over the golden ratio. Its multiples spread evenly, however few of them are taken.
constexpr uint64_t kSpread = 0x9e3779b97f4a7c15;

// RFC 6265 §4.2.1.
std::string_view find_cookie(const http::Request& request, std::string_view name) {
  for (const http::Field field : request.fields) {
    if (field.name != "cookie") continue;
    for (std::string_view list = field.value; !list.empty();) {
      std::string_view pair = http::take_item(list, ';');
      if (http::take_item(pair, '=') == name) return pair;
    }
  }
  return {};
}

}  // namespace

WorkerPool::WorkerPool(http::ClientContext& context, unsigned worker, const balancer::Pool& shared,
                       const WorkerPool* previous)
    : context_(context), worker_(worker), shared_(shared), codec_(codec_for(shared.settings())) {
  adopt(shared.members_for(worker), previous != nullptr ? previous->upstreams_ : upstreams_);
  if (previous != nullptr && &previous->queue_->shared() == members_->state.get()) {
    queue_ = previous->queue_;
  } else {
    queue_ =
        std::make_shared<RequestQueue>(context.timers, context.poller, worker, members_->state);
  }
}

void WorkerPool::adopt(std::shared_ptr<const balancer::Members> members, const Upstreams& known) {
  std::map<const balancer::Server*, std::shared_ptr<Upstream>> by_server;
  for (const auto& upstream : known) by_server[&upstream->server()] = upstream;
  Upstreams upstreams;
  for (const auto& server : members->servers) {
    const auto& upstream = by_server[server.get()];
    upstreams.push_back(upstream ? upstream
                                 : std::make_shared<Upstream>(context_, worker_, codec_, server));
    if (!members->cookies.empty())
      upstreams.back()->cookie = members->cookies[upstreams.size() - 1];
  }
  const std::set<unsigned> distinct(members->tiers.begin(), members->tiers.end());
  std::vector<unsigned> tiers(distinct.begin(), distinct.end());
  picker_ = balancer::Picker(members->weights);
  tiers_ = std::move(tiers);
  has_limits_ =
      std::ranges::any_of(members->max_requests, [](unsigned limit) { return limit != 0; });
  upstreams_ = std::move(upstreams);
  members_ = std::move(members);
}

Affinity WorkerPool::affinity_of(const http::Request& request) const {
  const balancer::PoolSettings& settings = shared_.settings();
  Affinity affinity;
  if (!settings.http.sticky_cookie.empty())
    affinity.cookie = find_cookie(request, settings.http.sticky_cookie);
  if (settings.policy == Policy::client_hash) {
    affinity.hash = balancer::stable_hash(request.client.address.bytes());
  } else if (settings.policy == Policy::path_hash) {
    const std::string_view target = request.path;
    affinity.hash = balancer::stable_hash(wire::as_bytes(target.substr(0, target.find('?'))));
  } else if (settings.policy == Policy::header_hash) {
    const std::string& name = settings.http.hash_header;
    const auto value = name == "host" ? std::optional<std::string_view>(request.authority)
                                      : request.fields.find(name);
    if (value) affinity.hash = balancer::stable_hash(wire::as_bytes(*value));
  }
  return affinity;
}

WorkerPool::Choice WorkerPool::pick(const Affinity& affinity, const Upstreams& tried,
                                    const RequestQueue::Waiter& request) {
  if (const auto& latest = shared_.members_for(worker_); latest != members_) {
    adopt(latest, upstreams_);
  }
  const auto works = [&](size_t index, bool last_resort) {
    const auto& upstream = upstreams_[index];
    return upstream->server().health.is_available() && (last_resort || !upstream->is_ejected()) &&
           std::ranges::find(tried, upstream) == tried.end();
  };
  if (!affinity.cookie.empty()) {
    const auto own = members_->by_cookie.find(affinity.cookie);
    if (own != members_->by_cookie.end() && works(own->second, false))
      return take(own->second, Wait::for_own_server);
  }
  if (has_limits_ && queue_->has_older_than(request)) return {.wait = Wait::for_any_server};

  const uint64_t draw = affinity.hash.value_or(++picks_) * kSpread;
  // As a last resort, an ejected server is better than a certain 503.
  for (const bool last_resort : {false, true}) {
    for (const unsigned tier : tiers_) {
      const auto serves = [&](size_t i) {
        return members_->tiers[i] == tier && works(i, last_resort);
      };
      const auto is_free = [&](size_t i) { return serves(i) && has_free_slot(i); };
      auto chosen = balance(affinity, [&](size_t i) { return is_free(i) && is_warm(i, draw); });
      if (!chosen) chosen = balance(affinity, is_free);
      if (chosen) return take(*chosen, Wait::for_any_server);
      // A backup is for servers that are down, not for those that are busy.
      for (size_t i = 0; has_limits_ && i < upstreams_.size(); ++i) {
        if (members_->weights[i] > 0 && serves(i)) return {.wait = Wait::for_any_server};
      }
    }
  }
  return {};
}

template <typename Usable>
std::optional<size_t> WorkerPool::balance(const Affinity& affinity, Usable usable) {
  if (affinity.hash) return members_->maglev.find(*affinity.hash, usable);
  if (shared_.settings().policy != Policy::least_requests) return picker_.round_robin(usable);
  return picker_.least_loaded(usable, [&](size_t i) { return upstreams_[i]->load(); });
}

bool WorkerPool::has_free_slot(size_t index) const {
  return !has_limits_ || members_->max_requests[index] == 0 ||
         upstreams_[index]->has_free_slot(members_->max_requests[index]);
}

// During its slow start, a server is considered for a share of the requests that grows to all.
bool WorkerPool::is_warm(size_t index, uint64_t draw) const {
  const base::Duration slow_start = shared_.settings().http.slow_start;
  if (slow_start == base::Duration::zero()) return true;
  const base::Instant since =
      std::max(upstreams_[index]->available_since(), context_.now() - slow_start);
  const double share = std::chrono::duration<double>(context_.now() - since) / slow_start;
  return static_cast<double>(draw >> 32) / (uint64_t{1} << 32) < share;
}

WorkerPool::Choice WorkerPool::take(size_t index, Wait if_full) {
  const unsigned limit = members_->max_requests[index];
  if (limit != 0 && !upstreams_[index]->take_slot(limit)) return {.wait = if_full};
  return {.upstream = upstreams_[index], .has_slot = limit != 0};
}

}  // namespace quicedge::proxy

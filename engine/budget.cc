#include "engine/budget.h"

namespace quicedge::engine {
namespace {

constexpr auto kRelaxed = std::memory_order_relaxed;

constexpr size_t kSmallestCharge = 4096;
constexpr size_t kSmallestFall = size_t{32} << 20;
// A prefix's cancellations are forgotten at this pace.
constexpr base::Duration kTimePerCancellation = std::chrono::milliseconds(2);
// The last quarter of a prefix's requests is kept for connections that have no more than this.
constexpr size_t kFewRequests = 4;

// The amount to charge: a little more than `held`, so that it need not change often.
size_t settle(size_t charged, size_t held) {
  if (held < kSmallestCharge) return 0;
  return held > charged || held < charged / 4 * 3 ? held + held / 8 : charged;
}

// Unsigned arithmetic wraps around, so this subtracts as well.
void replace(std::atomic<size_t>& total, size_t before, size_t after) {
  if (after != before) total.fetch_add(after - before, kRelaxed);
}

}  // namespace

bool Budget::take_fall() {
  const size_t now = memory();
  const size_t peak = peak_.load(kRelaxed);
  if (now + kSmallestFall > peak || now > peak / 2) return false;
  peak_.store(now, kRelaxed);
  return true;
}

Account::Account(Budget& budget) : budget_(budget), prefix_(&budget.prefixes_[0]) {
  join();
}

void Account::join() {
  prefix_->connections.fetch_add(1, kRelaxed);
}

void Account::leave() {
  charge({});
  prefix_->connections.fetch_sub(1, kRelaxed);
}

void Account::move_to(const wire::IpAddress& client) {
  const uint64_t hash = budget_.hash_(client.network().octets);
  Budget::Prefix* next = &budget_.prefixes_[1 + hash % (budget_.prefixes_.size() - 1)];
  if (next == prefix_) return;
  const Holdings holdings = charged_;
  leave();
  prefix_ = next;
  join();
  charge(holdings);
}

void Account::charge(const Holdings& holdings) {
  replace(prefix_->buffers, charged_.buffers, holdings.buffers);
  replace(prefix_->memory, charged_.memory, holdings.memory);
  replace(prefix_->requests, charged_.requests, holdings.requests);
  replace(budget_.memory_, charged_.memory, holdings.memory);
  charged_ = holdings;
}

void Account::update(const Holdings& holdings, const BudgetSettings& limits) {
  const Holdings before = charged_;
  const size_t buffers = settle(before.buffers, holdings.buffers);
  charge({buffers, holdings.memory - holdings.buffers + buffers, holdings.requests});
  if (charged_.memory <= before.memory && buffers <= before.buffers) return;

  const size_t total = budget_.memory();
  if (total > budget_.peak_.load(kRelaxed)) budget_.peak_.store(total, kRelaxed);
  if (total > limits.max_memory || prefix_buffers() > limits.prefix_buffers) {
    budget_.alarms_.fetch_add(1, kRelaxed);
  }
}

void Account::count_cancellation(base::Instant now) {
  base::Instant until = prefix_->cancelled_until.load(kRelaxed);
  while (!prefix_->cancelled_until.compare_exchange_weak(
      until, std::max(until, now) + kTimePerCancellation, kRelaxed)) {
  }
}

bool Account::is_memory_short(const BudgetSettings& limits) const {
  return budget_.memory() > limits.max_memory / 4 * 3 ||
         prefix_buffers() > limits.prefix_buffers / 4 * 3;
}

size_t Account::send_limit(size_t usual, size_t held, const BudgetSettings& limits) const {
  constexpr size_t kReduced = size_t{128} << 10;
  // Most connections hold too little for it to matter, and need not read the shared totals.
  return held > kReduced / 2 && is_memory_short(limits) ? std::min(usual, kReduced) : usual;
}

bool Account::admits_request(size_t open, const BudgetSettings& limits, base::Instant now) const {
  const base::Instant until = prefix_->cancelled_until.load(kRelaxed);
  const size_t cancelled = until > now ? (until - now) / kTimePerCancellation : 0;
  const size_t others = prefix_->requests.load(kRelaxed) - charged_.requests;
  const size_t reserved = open > kFewRequests ? limits.prefix_requests / 4 : 0;
  return others + open + cancelled + reserved <= limits.prefix_requests;
}

}  // namespace quicedge::engine

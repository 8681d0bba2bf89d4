// Whether a server should get new work.
#pragma once

#include <atomic>

#include "balancer/settings.h"

namespace quicedge::balancer {

// Why a check failed. Workers record these and may not allocate or log, so the text is static.
struct CheckFailure {
  const char* text = "";
  unsigned status = 0;  // of an HTTP response; if not zero, it stands for the text

  // Not on a worker.
  std::string to_string() const { return status != 0 ? "status " + std::to_string(status) : text; }
};

// All that is known of one server's health, whatever its protocol. Any thread may read it.
class Health {
 public:
  // Whether the server may be chosen. A worker also avoids one that it has ejected itself.
  bool is_available() const { return passes_checks() && is_reachable() && !is_drained(); }
  // For the operator: it works, drained or not, and no worker has ejected it.
  bool is_up(base::Instant now) const {
    return passes_checks() && is_reachable() && !is_ejected(now);
  }

  // The operator has taken it out of service. It finishes what it has, and gets nothing new.
  bool is_drained() const { return drained_.load(std::memory_order_relaxed); }
  void set_drained(bool drained) {
    if (drained_.exchange(drained) != drained) note_change();
  }

  // When it last went up or down, was drained or put back, or joined a pool that was serving.
  base::Instant changed_at() const { return changed_at_.load(std::memory_order_relaxed); }
  void note_change() { changed_at_ = std::chrono::steady_clock::now(); }
  // For the operator, to whom an ejection and its end are changes too.
  base::Instant state_since(base::Instant now) const {
    const base::Instant ejection = is_ejected(now) ? ejected_at_ : ejected_until_;
    return std::max({created_, changed_at(), passes_checks() ? ejection : created_});
  }

  // What lasts through an upgrade. restore() must come before any other thread has the server.
  struct Saved {
    bool passes_checks = true;
    bool drained = false;
    base::Instant ejected_until = base::Instant::min();
  };
  Saved save() const { return {passes_checks(), is_drained(), ejected_until_}; }
  void restore(const Saved& saved);

  // Active checks. The one thread that checks this server records them.

  bool passes_checks() const { return changes() % 2 == 0; }
  // How often that has changed.
  uint32_t changes() const { return changes_.load(std::memory_order_acquire); }
  // A new server is taken to be up, so its first check decides alone.
  void record_check(const std::optional<CheckFailure>& failure, const HealthCheck& check,
                    base::Duration took = {});
  void record_skipped_check() { ++skipped_checks_; }
  // For a server that is no longer checked.
  void forget_checks();
  // Of the last check that failed.
  CheckFailure last_check_failure() const { return {check_text_, check_status_}; }
  uint64_t skipped_checks() const { return skipped_checks_; }
  uint64_t failed_checks() const { return failed_checks_; }

  struct Check {
    std::optional<CheckFailure> failure;
    base::Duration took;
  };
  // Null before the first, and for a server that is not checked.
  std::optional<Check> last_check() const;

  // For a server that is reached through the dataplane: whether its next hop's MAC is known.

  bool is_reachable() const { return reachable_.load(std::memory_order_relaxed); }
  void set_reachable(bool reachable) {
    if (reachable_.exchange(reachable) != reachable) note_change();
  }

  // Failures in real traffic. Any worker records them, for the log and the metrics alone.

  void record_failure(const char* static_text) {
    last_failure_ = static_text;
    ++failures_;
  }
  void eject(base::Instant now, base::Instant until) {
    if (!is_ejected(now)) ejected_at_ = now;
    ejected_until_ = until;
  }
  void readmit(base::Instant now) { ejected_until_ = std::min(now, ejected_until_.load()); }
  bool is_ejected(base::Instant now) const { return now < ejected_until_.load(); }
  uint64_t failures() const { return failures_; }
  const char* last_failure() const { return last_failure_; }

 private:
  void flip();

  std::atomic<uint32_t> changes_{0};
  std::atomic<bool> reachable_{true};
  std::atomic<bool> drained_{false};
  std::atomic<base::Instant> changed_at_{base::Instant::min()};

  // Apart from what workers read for each choice.
  alignas(64) unsigned contrary_ = 0;  // results in a row that contradict passes_checks()
  bool checked_ = false;
  const base::Instant created_ = std::chrono::steady_clock::now();
  std::atomic<const char*> check_text_{""};
  std::atomic<unsigned> check_status_{0};
  enum class Result : uint8_t { none, passed, failed };
  std::atomic<Result> last_result_{Result::none};
  std::atomic<base::Duration> last_check_took_{};
  std::atomic<uint64_t> failed_checks_{0};
  std::atomic<uint64_t> skipped_checks_{0};
  std::atomic<uint64_t> failures_{0};
  std::atomic<const char*> last_failure_{""};
  std::atomic<base::Instant> ejected_at_{base::Instant::min()};
  std::atomic<base::Instant> ejected_until_{base::Instant::min()};
};

// One worker's passive check of a server, from its own traffic.
class Ejection {
 public:
  explicit Ejection(base::Instant until = base::Instant::min()) : until_(until) {}

  bool ejected(base::Instant now) const { return now < until_; }
  base::Instant until() const { return until_; }

  // After an ejection has ended, one more failure ejects the server again.
  void record_failure(base::Instant now, const EjectionPolicy& policy) {
    if (failures_ < policy.failures) ++failures_;
    if (policy.failures > 0 && failures_ >= policy.failures) until_ = now + policy.duration;
  }
  void record_success() { *this = Ejection(); }

 private:
  unsigned failures_ = 0;
  base::Instant until_;
};

}  // namespace quicedge::balancer

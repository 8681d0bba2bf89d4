#include "app/acme/manager.h"

#include <fmt/chrono.h>
#include <sys/eventfd.h>

#include "app/acme/client.h"
#include "app/acme/store.h"
#include "base/log.h"
#include "base/service_thread.h"
#include "crypto/encoding.h"

namespace quicedge::app::acme {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::system_clock;

constexpr base::Duration kLongestBackOff = 6h;
// RFC 9773 §4.3.2.
constexpr base::Duration kUsualAdviceInterval = 6h, kLongestAdviceInterval = 24h;
// The clock may be set, or the machine suspended.
constexpr base::Duration kLongestSleep = 1min;

std::string date_of(base::WallTime time) {
  return fmt::format("{:%Y-%m-%d %H:%M:%S} UTC", fmt::gmtime(Clock::to_time_t(time)));
}

// The same each time for one certificate, so that asking again does not move it (RFC 9773 §4.2).
base::WallTime time_within(const Client::Advice& advice, const crypto::Certificate& certificate) {
  return advice.start + (advice.end - advice.start) / 256 *
                            crypto::sha256(wire::as_bytes(certificate.renewal_id()))[0];
}

void check_names(const crypto::Certificate& certificate, const Wanted& wanted) {
  for (const std::string& host : wanted.hosts) {
    if (std::ranges::count(certificate.names(), host) == 0)
      throw Error("the authority's certificate lacks " + host);
  }
  if (certificate.not_after() <= Clock::now())
    throw Error("the authority's certificate has expired; check the clock");
}

}  // namespace

base::WallTime Manager::Entry::due() const {
  return std::max(not_before,
                  certificate && unsaved.empty() ? std::min(renew_at, ask_at) : base::WallTime());
}

// Without advice, it is renewed when a third of its life is left.
void Manager::Entry::adopt(std::shared_ptr<const crypto::Certificate> issued) {
  certificate = std::move(issued);
  renew_at = certificate->not_after() - (certificate->not_after() - certificate->not_before()) / 3;
  ask_at = {};
}

Manager::Manager() : news_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!news_) throw std::system_error(errno, std::generic_category(), "eventfd");
}

Manager::~Manager() = default;

void Manager::prepare(const Settings& settings, const std::optional<std::string>& user) {
  if (!settings.certificates.empty()) Store(settings).prepare(user);
}

void Manager::set_entries(const Settings& settings) {
  std::map<File, Entry> entries;
  for (const Wanted& wanted : settings.certificates) {
    const File file = Store(settings).file_for(wanted);
    if (const auto known = entries_.find(file); known != entries_.end()) {
      entries.insert(*known);
      continue;
    }
    Entry& entry = entries[file] = {.wanted = wanted, .status = {wanted.hosts}};
    for (const auto& [name, former] : entries_) {
      if (std::ranges::find_first_of(former.wanted.hosts, wanted.hosts) !=
          former.wanted.hosts.end())
        entry.stand_in = former.certificate ? former.certificate : former.stand_in;
    }
  }
  settings_ = std::make_shared<Settings>(settings);
  entries_ = std::move(entries);
}

void Manager::load(const Settings& settings) {
  const std::lock_guard lock(mutex_);
  set_entries(settings);
  if (entries_.empty()) return;
  const Store store(settings);
  thumbprint_ = thumbprint_of(store.account_key());
  for (auto& [file, entry] : entries_) {
    try {
      if (auto stored = store.load(entry.wanted)) entry.adopt(std::move(stored));
      entry.loaded = true;
    } catch (const std::runtime_error&) {
      entry.loaded = false;  // the thread tries again, and reports it
    }
  }
}

void Manager::follow(const Settings& settings) {
  const std::lock_guard lock(mutex_);
  set_entries(settings);
  changed_.notify_all();
  if (entries_.empty() || thread_.joinable()) return;
  thread_ = base::start_service_thread("acme", [this](const std::stop_token& stop) { run(stop); });
}

void Manager::stop() {
  thread_.request_stop();
}

bool Manager::has_news() const {
  eventfd_t count = 0;
  eventfd_read(news_.get(), &count);
  const std::lock_guard lock(mutex_);
  return confirmed_ < version_;
}

uint64_t Manager::fill_in(engine::TlsSettings& tls, proxy::AcmeAnswers& answers) const {
  const std::lock_guard lock(mutex_);
  std::map<const crypto::Certificate*, std::shared_ptr<const crypto::Certificate>> issued;
  for (const Wanted& wanted : settings_->certificates) {
    answers.hosts.insert(wanted.hosts.begin(), wanted.hosts.end());
    const Entry& entry = entries_.at(Store(*settings_).file_for(wanted));
    if (const auto& served = entry.certificate ? entry.certificate : entry.stand_in)
      issued[wanted.placeholder.get()] = served;
  }
  tls.identities.replace(issued);
  tls.acme_challenges = challenges_;
  answers.thumbprint = thumbprint_;
  return version_;
}

void Manager::confirm(uint64_t version) {
  const std::lock_guard lock(mutex_);
  confirmed_ = version;
  changed_.notify_all();
}

void Manager::publish(const std::stop_token& stop, const std::function<void()>& change) {
  std::unique_lock lock(mutex_);
  change();
  const uint64_t version = ++version_;
  eventfd_write(news_.get(), 1);
  changed_.wait(lock, stop, [&] { return confirmed_ >= version; });
}

// It works on a copy of each entry, so that the lock is never held for long.
void Manager::run(const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    const auto settings = settings_;
    const auto next =
        std::ranges::min_element(entries_, {}, [](const auto& each) { return each.second.due(); });
    const base::WallTime now = Clock::now();
    if (next == entries_.end() || next->second.due() > now) {
      const base::Duration pause =
          next == entries_.end()
              ? kLongestSleep
              : std::min<base::Duration>(next->second.due() - now, kLongestSleep);
      changed_.wait_for(lock, stop, pause, [&] { return settings_ != settings; });
      continue;
    }
    auto [file, entry] = *next;
    lock.unlock();
    attend(*settings, file, entry, stop);
    lock.lock();
    if (const auto kept = entries_.find(file); kept != entries_.end())
      kept->second = std::move(entry);
  }
}

void Manager::attend(const Settings& settings, const File& file, Entry& entry,
                     const std::stop_token& stop) {
  const std::string name = entry.wanted.hosts.front();
  const auto before = entry.certificate;
  try {
    const Store store(settings);
    const crypto::SigningKey account = store.account_key();
    publish(stop, [&] { thumbprint_ = thumbprint_of(account); });
    // A file that is damaged is reported once, and then replaced.
    if (!std::exchange(entry.loaded, true)) {
      if (auto stored = store.load(entry.wanted)) entry.adopt(std::move(stored));
    } else if (entry.unsaved.empty()) {
      obtain(settings, entry, account, stop);
    }
    if (!entry.unsaved.empty()) store.save(entry.wanted, entry.unsaved);
    entry.unsaved.clear();
    entry.failures_in_a_row = 0;
    entry.status.error.clear();
  } catch (const std::exception& error) {
    if (stop.stop_requested()) return;
    const auto* refusal = dynamic_cast<const Error*>(&error);
    const base::Duration back_off = std::min(
        settings.retry_after * (1 << std::min(entry.failures_in_a_row++, 16U)), kLongestBackOff);
    entry.not_before = Clock::now() + std::max(back_off, refusal != nullptr ? refusal->retry_after
                                                                            : base::Duration());
    entry.status.error = wire::printable(error.what());
    ++entry.status.failures;
    base::log_error("ACME: no new certificate for {}: {}. The next attempt is at {}", name,
                    error.what(), date_of(entry.not_before));
  }
  publish(stop, [&] {
    challenges_.clear();
    if (const auto kept = entries_.find(file); kept != entries_.end()) kept->second = entry;
  });
  if (entry.certificate != before) {
    base::log_info("ACME: serving a certificate for {} that is valid until {}", name,
                   date_of(entry.certificate->not_after()));
  }
}

void Manager::obtain(const Settings& settings, Entry& entry, const crypto::SigningKey& account,
                     const std::stop_token& stop) {
  if (entry.certificate && Clock::now() < entry.renew_at) {
    entry.ask_at = Clock::now() + kUsualAdviceInterval;
    try {
      const auto advice =
          Client(settings, account, stop).advice_on(entry.certificate->renewal_id());
      if (!advice) return;
      entry.renew_at =
          std::min(time_within(*advice, *entry.certificate), entry.certificate->not_after() - 1h);
      if (advice->ask_again > 0s)
        entry.ask_at = Clock::now() +
                       std::clamp(advice->ask_again, settings.retry_after, kLongestAdviceInterval);
    } catch (const Error& error) {
      if (!stop.stop_requested())
        base::log_warning("ACME: no renewal information for {}: {}", entry.wanted.hosts.front(),
                          error.what());
    }
    return;
  }

  const auto prepare = [&](const std::string& host, const std::string& key_authorization) {
    if (std::ranges::count(entry.wanted.hosts, host) == 0)
      throw Error("the authority asks about a name that was not ordered");
    if (settings.challenge != Challenge::tls_alpn) return;
    const auto key = crypto::SigningKey::generate();
    const std::string pem =
        key.self_signed({host}, 3600, crypto::sha256(wire::as_bytes(key_authorization)));
    publish(stop, [&] { challenges_[host] = crypto::Certificate::from_pem(pem, key.to_pem()); });
  };
  const auto key = crypto::SigningKey::generate();
  const std::string text =
      key.to_pem() + Client(settings, account, stop)
                         .issue(entry.wanted.hosts, key,
                                entry.certificate ? entry.certificate->renewal_id() : "", prepare);
  auto certificate = crypto::Certificate::from_pem(text, text);
  check_names(*certificate, entry.wanted);
  entry.adopt(std::move(certificate));
  // A wrong clock or a strange authority must not make this a loop.
  entry.not_before = Clock::now() + settings.retry_after;
  entry.unsaved = text;
  ++entry.status.successes;
}

std::vector<Status> Manager::statuses() const {
  const std::lock_guard lock(mutex_);
  std::vector<Status> all;
  for (const auto& [file, entry] : entries_) {
    all.push_back(entry.status);
    all.back().issued = entry.certificate != nullptr;
    all.back().next_attempt =
        std::max(entry.not_before, entry.certificate ? entry.renew_at : Clock::now());
  }
  return all;
}

void report(const std::vector<Status>& statuses, base::MetricSink& sink) {
  for (const Status& status : statuses) {
    const base::Label name{"name", status.hosts.front()};
    constexpr std::string_view kHelp = "Attempts to get a certificate by ACME, by result.";
    sink.counter("acme_orders_total", kHelp, {name, {"result", "issued"}}, status.successes);
    sink.counter("acme_orders_total", kHelp, {name, {"result", "failed"}}, status.failures);
    sink.gauge("acme_failing", "1 if the last attempt to get this certificate failed.", {name},
               !status.error.empty());
  }
}

}  // namespace quicedge::app::acme

#pragma once

#include <condition_variable>
#include <map>
#include <thread>

#include "app/acme/settings.h"
#include "base/descriptor.h"
#include "base/metrics.h"
#include "crypto/signing_key.h"
#include "engine/tls_settings.h"
#include "proxy/acme_answers.h"

namespace quicedge::app::acme {

// How one certificate is doing, for the operator.
struct Status {
  std::vector<std::string> hosts;
  bool issued = false;
  base::WallTime next_attempt;
  uint64_t successes = 0, failures = 0;
  std::string error;  // of the last attempt
};

// Gets and renews the certificates, on a thread of its own. The main thread puts what that has got
// in force: when descriptor() is readable, it calls fill_in(), gives the result to the workers, and
// then calls confirm(). Calls are for the main thread, and none after the first waits for a disk.
class Manager {
 public:
  Manager();
  ~Manager();

  // For the start, before privileges are dropped. Throws std::runtime_error.
  static void prepare(const Settings& settings, const std::optional<std::string>& user);
  // For the start: reads the stored certificates.
  void load(const Settings& settings);
  // Once the workers serve, and after every reload.
  void follow(const Settings& settings);
  void stop();

  int descriptor() const { return news_.get(); }
  bool has_news() const;
  // Replaces the placeholders of the latest settings. Returns what confirm() takes.
  uint64_t fill_in(engine::TlsSettings& tls, proxy::AcmeAnswers& answers) const;
  void confirm(uint64_t version);

  // From any thread.
  std::vector<Status> statuses() const;

 private:
  using File = std::filesystem::path;

  struct Entry {
    Wanted wanted;
    std::shared_ptr<const crypto::Certificate> certificate;
    // After a reload has changed the names: the former one, until there is one for all of them.
    std::shared_ptr<const crypto::Certificate> stand_in;
    std::string unsaved;  // its text, while the disk does not take it
    bool loaded = false;
    base::WallTime renew_at, ask_at;  // the latter for the authority's advice
    base::WallTime not_before;        // after a failure
    unsigned failures_in_a_row = 0;
    Status status;

    base::WallTime due() const;
    void adopt(std::shared_ptr<const crypto::Certificate> issued);
  };

  void set_entries(const Settings& settings);
  void run(const std::stop_token& stop);
  void attend(const Settings& settings, const File& file, Entry& entry,
              const std::stop_token& stop);
  void obtain(const Settings& settings, Entry& entry, const crypto::SigningKey& account,
              const std::stop_token& stop);
  // Makes a change under the lock, and waits until the workers have it.
  void publish(const std::stop_token& stop, const std::function<void()>& change);

  base::Descriptor news_;
  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::shared_ptr<const Settings> settings_;
  std::map<File, Entry> entries_;
  std::string thumbprint_;
  std::map<std::string, std::shared_ptr<const crypto::Certificate>> challenges_;
  uint64_t version_ = 0, confirmed_ = 0;
  std::jthread thread_;
};

void report(const std::vector<Status>& statuses, base::MetricSink& sink);

}  // namespace quicedge::app::acme

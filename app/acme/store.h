#pragma once

#include "app/acme/settings.h"
#include "crypto/signing_key.h"

namespace quicedge::app::acme {

// The files in acme.state_dir. Each is written whole or not at all, and for its owner alone.
// Failures throw std::runtime_error with a sentence for the operator.
class Store {
 public:
  explicit Store(const Settings& settings) : settings_(settings) {}

  // Creates the directory, for the user that the process is about to become.
  void prepare(const std::optional<std::string>& user) const;
  // Creates it if there is none.
  crypto::SigningKey account_key() const;

  // It differs for another authority or other names, so that a change of either orders anew.
  std::filesystem::path file_for(const Wanted& wanted) const;
  // Null if there is no file.
  std::shared_ptr<const crypto::Certificate> load(const Wanted& wanted) const;
  void save(const Wanted& wanted, const std::string& key_and_chain) const;

 private:
  void write(const std::filesystem::path& path, const std::string& text, bool replace) const;

  const Settings& settings_;
};

}  // namespace quicedge::app::acme

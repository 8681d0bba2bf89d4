#include "app/ech.h"

#include <fmt/core.h>

#include <system_error>

#include "app/config/text.h"
#include "base/descriptor.h"
#include "crypto/ech.h"
#include "crypto/encoding.h"
#include "wire/host_name.h"

namespace quicedge::app {
namespace {

// Clients may have a key for as long as DNS caches it, so none is ever overwritten.
void write_new_file(const std::string& path, std::string_view text) {
  const base::Descriptor file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file && errno == EEXIST) {
    throw std::runtime_error(path +
                             " exists already; name a new file, or leave out --public-name to "
                             "print this key's record");
  }
  if (!file) throw std::system_error(errno, std::generic_category(), "cannot create " + path);
  errno = ENOSPC;  // for a short write
  if (write(file.get(), text.data(), text.size()) == std::ssize(text) && fsync(file.get()) == 0)
    return;
  const int error = errno;
  unlink(path.c_str());
  throw std::system_error(error, std::generic_category(), "cannot write " + path);
}

crypto::EchKey make_key(const EchOptions& options) {
  const std::string pem = crypto::EchKey::generate_pem(wire::canonical_host(options.public_name));
  write_new_file(options.file, pem);
  return crypto::EchKey::from_pem(pem);
}

crypto::EchKey read_key(const std::string& path) {
  const config::TextFile file = config::read_text(path);
  if (!file.error.empty()) {
    throw std::runtime_error(
        fmt::format("cannot read {}: {}; to make a new key, add --public-name", path, file.error));
  }
  return crypto::EchKey::from_pem(file.text);
}

bool is_name(std::string_view text) {
  if (text.ends_with('.')) text.remove_suffix(1);
  return wire::is_host_name(text);
}

}  // namespace

Exit ech(const EchOptions& options) try {
  std::vector<std::string_view> names(options.hosts.begin(), options.hosts.end());
  for (std::string_view& name : names) name.remove_prefix(name.starts_with("*.") ? 2 : 0);
  if (!options.public_name.empty()) names.emplace_back(options.public_name);
  if (const auto odd = std::ranges::find_if_not(names, is_name); odd != names.end()) {
    throw std::invalid_argument(wire::printable(*odd) +
                                " is not a host name; write one such as example.com, in ASCII");
  }
  const crypto::EchKey key =
      options.public_name.empty() ? read_key(options.file) : make_key(options);
  fmt::print("; Publish this once every instance has the key in tls.ech_keys.\n");
  for (const auto& host : options.hosts.empty() ? std::vector{key.public_name()} : options.hosts) {
    fmt::print("{}. 300 IN HTTPS 1 . alpn=\"h3,h2\" ech={}\n", wire::canonical_host(host),
               crypto::to_base64(key.config_list()));
  }
  return Exit::done;
} catch (const std::invalid_argument& error) {
  complain(error.what());
  return Exit::usage;
}

}  // namespace quicedge::app

#include "app/acme/store.h"

#include <fmt/format.h>
#include <pwd.h>
#include <sys/stat.h>

#include <set>

#include "app/config/text.h"
#include "base/descriptor.h"
#include "crypto/encoding.h"

namespace quicedge::app::acme {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void fail(std::string_view action, const fs::path& path) {
  throw std::runtime_error(
      fmt::format("cannot {} {}: {}; acme.state_dir must be a directory that quicedge's user owns",
                  action, path.string(), std::strerror(errno)));
}

std::optional<std::string> read(const fs::path& path) {
  config::TextFile file = config::read_text(path);
  if (file.error == std::strerror(ENOENT)) return std::nullopt;
  if (!file.error.empty())
    throw std::runtime_error(fmt::format("cannot read {}: {}", path.string(), file.error));
  return std::move(file.text);
}

}  // namespace

void Store::prepare(const std::optional<std::string>& user) const {
  const fs::path& folder = settings_.state_dir;
  std::error_code ignored;
  if (fs::is_directory(folder, ignored)) return;
  fs::create_directories(folder.parent_path(), ignored);
  if (mkdir(folder.c_str(), 0700) != 0) fail("create", folder);
  const passwd* account = user ? getpwnam(user->c_str()) : nullptr;
  if (account != nullptr && chown(folder.c_str(), account->pw_uid, account->pw_gid) != 0)
    fail("give away", folder);
}

void Store::write(const fs::path& path, const std::string& text, bool replace) const {
  prepare(std::nullopt);
  std::string temporary = settings_.state_dir / ".new-XXXXXX";
  const base::Descriptor file(mkostemp(temporary.data(), O_CLOEXEC));  // with mode 0600
  if (!file) fail("write to", settings_.state_dir);
  errno = ENOSPC;  // for a short write
  const bool written = ::write(file.get(), text.data(), text.size()) == std::ssize(text) &&
                       fsync(file.get()) == 0 &&
                       (replace ? rename(temporary.c_str(), path.c_str()) == 0
                                : link(temporary.c_str(), path.c_str()) == 0 || errno == EEXIST);
  const int error = errno;
  unlink(temporary.c_str());
  errno = error;
  if (!written) fail("write", path);
  fsync(base::Descriptor(open(settings_.state_dir.c_str(), O_RDONLY | O_CLOEXEC)).get());
}

crypto::SigningKey Store::account_key() const {
  const fs::path path = settings_.state_dir / "account.key";
  // If another instance has been quicker, its key stays.
  if (!read(path)) write(path, crypto::SigningKey::generate().to_pem(), /*replace=*/false);
  if (const auto key = crypto::SigningKey::from_pem(read(path).value_or(""))) return *key;
  throw std::runtime_error(
      fmt::format("{} is not an ECDSA P-256 key; restore it, or remove it to get a new account",
                  path.string()));
}

fs::path Store::file_for(const Wanted& wanted) const {
  const std::set<std::string> hosts(wanted.hosts.begin(), wanted.hosts.end());
  const auto digest = crypto::sha256(
      wire::as_bytes(fmt::format("{} {}", settings_.directory, fmt::join(hosts, " "))));
  return settings_.state_dir /
         fmt::format("{:.200}-{}.pem", *hosts.begin(), wire::to_hex(wire::Bytes(digest).first(6)));
}

std::shared_ptr<const crypto::Certificate> Store::load(const Wanted& wanted) const try {
  const auto text = read(file_for(wanted));
  return text ? crypto::Certificate::from_pem(*text, *text) : nullptr;
} catch (const std::invalid_argument& error) {
  throw std::runtime_error(fmt::format("{}: {}", file_for(wanted).string(), error.what()));
}

void Store::save(const Wanted& wanted, const std::string& key_and_chain) const {
  write(file_for(wanted), key_and_chain, /*replace=*/true);
}

}  // namespace quicedge::app::acme

#include "app/config/access.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <grp.h>
#include <pwd.h>
#include <sys/wait.h>
#include <unistd.h>
#include <array>

namespace quicedge::app::config {

namespace {

struct Account {
  std::string name;
  gid_t group = 0;
};

Account account_of(uid_t user) {
  passwd entry{};
  passwd* found = nullptr;
  std::array<char, 4096> space;
  getpwuid_r(user, &entry, space.data(), space.size(), &found);
  return found != nullptr ? Account{found->pw_name, found->pw_gid}
                          : Account{std::to_string(user), getegid()};
}

}  // namespace

std::string advice_on_access(const std::filesystem::path& file, uid_t user) {
  const Account account = account_of(user);
  return fmt::format(
      "the user {0} may not read it: run `chgrp $(id -g {0}) {1} && chmod g+r {1}`, and let that "
      "user enter its directories",
      account.name, file.string());
}

// A child tries it, so that groups, ACLs and the directories above all count.
bool is_readable_by(const std::filesystem::path& file, uid_t user) {
  const Account account = account_of(user);
  const pid_t child = fork();
  if (child == 0) {
    const bool became =
        user == geteuid() || (initgroups(account.name.c_str(), account.group) == 0 &&
                              setgid(account.group) == 0 && setuid(user) == 0);
    _exit(became && open(file.c_str(), O_RDONLY | O_NONBLOCK) < 0 ? 1 : 0);
  }
  int status = 0;
  return child < 0 || waitpid(child, &status, 0) < 0 || status == 0;
}

}  // namespace quicedge::app::config

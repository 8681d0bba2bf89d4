#include "app/run/privileges.h"

#include <fmt/core.h>
#include <grp.h>
#include <linux/capability.h>
#include <pwd.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <thread>

namespace quicedge::app {
namespace {

using namespace std::chrono_literals;

// Otherwise unused, and ignored by default.
constexpr int kRunStepSignal = SIGURG;

std::atomic<void (*)()> pending_step;
std::atomic<pid_t> last_done;

// TSan has a thread that blocks every signal.
bool belongs_to_sanitizer([[maybe_unused]] const std::filesystem::path& task) {
#ifdef __SANITIZE_THREAD__
  std::ifstream status(task / "status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with("SigBlk:\tffffff")) return true;
  }
#endif
  return false;
}

// Capabilities belong to each thread, and DPDK has started threads of its own. Only a signal can
// make those run our code.
void on_every_thread(void (*step)()) {
  pending_step = step;
  struct sigaction action{};
  action.sa_flags = SA_RESTART;
  action.sa_handler = [](int) {
    const int saved = errno;
    pending_step.load()();
    last_done = gettid();
    errno = saved;
  };
  sigaction(kRunStepSignal, &action, nullptr);
  for (const auto& task : std::filesystem::directory_iterator("/proc/self/task")) {
    if (belongs_to_sanitizer(task)) continue;
    const pid_t thread = std::stoi(task.path().filename());
    const auto deadline = std::chrono::steady_clock::now() + 10s;
    last_done = 0;
    tgkill(getpid(), thread, kRunStepSignal);
    while (last_done != thread && tgkill(getpid(), thread, 0) == 0) {
      if (std::chrono::steady_clock::now() > deadline) {
        throw std::runtime_error("A thread did not drop its privileges; do not block SIGURG.");
      }
      std::this_thread::sleep_for(100us);
    }
  }
  std::signal(kRunStepSignal, SIG_DFL);
}

// Without CAP_SETPCAP the bounding set stays, but no_new_privs leaves no way to use it.
void prevent_new_privileges() {
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  for (int capability = 0; prctl(PR_CAPBSET_DROP, capability, 0, 0, 0) == 0;) ++capability;
}

void clear_capabilities() {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  syscall(SYS_capget, &header, sets.data());
  const uint32_t kept = geteuid() == 0 ? sets[0].effective & CAP_TO_MASK(CAP_DAC_OVERRIDE) : 0;
  sets = {{{.effective = kept, .permitted = kept}}};
  syscall(SYS_capset, &header, sets.data());
}

void switch_user(const std::string& user) {
  const passwd* account = getpwnam(user.c_str());
  if (account == nullptr) {
    throw std::runtime_error(
        fmt::format("User {} does not exist; create it, or change process.user.", user));
  }
  const uid_t uid = account->pw_uid;
  const gid_t gid = account->pw_gid;
  if (geteuid() == uid) return;
  if (initgroups(user.c_str(), gid) != 0 || setresgid(gid, gid, gid) != 0 ||
      setresuid(uid, uid, uid) != 0) {
    throw std::runtime_error(
        fmt::format("Cannot switch to user {} ({}); start as root, or remove process.user.", user,
                    std::strerror(errno)));
  }
}

}  // namespace

void drop_privileges(const std::optional<std::string>& user) {
  on_every_thread(prevent_new_privileges);
  if (user) switch_user(*user);
  on_every_thread(clear_capabilities);
}

void raise_resource_limits() {
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_MEMLOCK}) {
    rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
    if (resource == RLIMIT_MEMLOCK && setrlimit(resource, &limit) == 0) continue;
    if (getrlimit(resource, &limit) != 0) continue;
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
}

}  // namespace quicedge::app

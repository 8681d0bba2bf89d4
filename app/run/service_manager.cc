#include "app/run/service_manager.h"

#include <fmt/format.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <charconv>
#include <utility>

namespace quicedge::app {
namespace {

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

}  // namespace

ServiceManager::ServiceManager() : address_(variable("NOTIFY_SOCKET")) {
  if (address_.empty() || address_.size() > sizeof(sockaddr_un::sun_path)) return;
  if (address_[0] == '@') address_[0] = '\0';
  socket_ = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  const timeval timeout{.tv_sec = 1};
  setsockopt(socket_, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);

  const std::string period = variable("WATCHDOG_USEC");
  const std::string watched = variable("WATCHDOG_PID");
  int64_t microseconds = 0;
  std::from_chars(period.data(), period.data() + period.size(), microseconds);
  if (microseconds > 0 && (watched.empty() || watched == std::to_string(getpid()))) {
    watchdog_ = std::chrono::microseconds(std::min<int64_t>(microseconds, INT64_MAX / 1000));
  }
}

ServiceManager::~ServiceManager() {
  if (socket_ >= 0) close(socket_);
}

void ServiceManager::ready(std::string_view status) const {
  send("READY=1\nSTATUS=", status);
}

void ServiceManager::reloading() const {
  const auto now = std::chrono::steady_clock::now().time_since_epoch();
  const fmt::format_int digits(now / std::chrono::microseconds(1));
  send("RELOADING=1\nMONOTONIC_USEC=", {digits.data(), digits.size()});
}

void ServiceManager::stopping(std::string_view status) const {
  send("STOPPING=1\nSTATUS=", status);
}

void ServiceManager::alive() const {
  send("WATCHDOG=1");
}

void ServiceManager::hand_over_to(pid_t process) {
  const fmt::format_int digits(process);
  send("MAINPID=", {digits.data(), digits.size()});
  if (socket_ >= 0) close(std::exchange(socket_, -1));
}

std::string systemd_invocation() {
  return variable("NOTIFY_SOCKET").empty() ? "" : variable("INVOCATION_ID");
}

// It allocates nothing: notifications must still be sent when memory has run out.
void ServiceManager::send(std::string_view text, std::string_view value) const {
  if (socket_ < 0) return;
  std::array<char, 512> message;
  size_t size = text.copy(message.data(), message.size());
  size += value.copy(message.data() + size, message.size() - size);
  sockaddr_un to{.sun_family = AF_UNIX};
  address_.copy(to.sun_path, sizeof to.sun_path);
  sendto(socket_, message.data(), size, MSG_NOSIGNAL, reinterpret_cast<sockaddr*>(&to),
         offsetof(sockaddr_un, sun_path) + address_.size());
}

}  // namespace quicedge::app

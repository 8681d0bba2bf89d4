#include "app/control/server.h"

#include <pwd.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <system_error>

namespace quicedge::app {

namespace {

constexpr size_t kMaxWaiting = 32;
constexpr base::Duration kRequestTimeout = std::chrono::seconds(5);

}  // namespace

ControlServer::ControlServer(std::string path, base::Descriptor inherited)
    : path_(std::move(path)),
      owns_file_(!inherited),
      listener_(inherited ? std::move(inherited) : listen_for_control(path_)),
      epoll_(epoll_create1(EPOLL_CLOEXEC)) {
  watch(listener_.get());
}

ControlServer::~ControlServer() {
  if (owns_file_) unlink(path_.c_str());
}

void ControlServer::give_to(const std::string& user) const {
  // If this fails, so does the switch to that user, which explains why.
  if (const passwd* account = getpwnam(user.c_str())) {
    std::ignore = lchown(path_.c_str(), account->pw_uid, account->pw_gid);
  }
}

// Edge-triggered, or a connection that cannot be accepted for lack of descriptors would keep the
// thread awake.
void ControlServer::watch(int socket) const {
  epoll_event event{.events = EPOLLIN | EPOLLET};
  if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, socket, &event) != 0) {
    throw std::system_error(errno, std::generic_category(), "the control socket");
  }
}

void ControlServer::accept_all() {
  for (size_t count = 0; count < kMaxWaiting; ++count) {
    base::Descriptor socket(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!socket) return;
    Channel channel(std::move(socket));
    if (channel.peer_uid() != 0 && channel.peer_uid() != geteuid()) {
      channel.send(
          {{"type", "refused"},
           {"reason", "only root and the user that quicedge runs as may use the control socket"}});
      continue;
    }
    if (waiting_.size() == kMaxWaiting) waiting_.pop_front();
    watch(channel.descriptor());
    waiting_.push_back({std::move(channel), std::chrono::steady_clock::now()});
  }
}

void ControlServer::poll(const Handler& handler) {
  std::array<epoll_event, 2 * kMaxWaiting> events;
  epoll_wait(epoll_.get(), events.data(), events.size(), 0);
  accept_all();
  const base::Instant now = std::chrono::steady_clock::now();
  for (auto at = waiting_.begin(); at != waiting_.end();) {
    auto request = at->channel.receive();
    if (!request && !at->channel.is_closed() && now - at->since < kRequestTimeout) {
      ++at;
      continue;
    }
    Channel channel = std::move(at->channel);
    at = waiting_.erase(at);
    epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, channel.descriptor(), nullptr);
    if (request) handler(std::move(channel), std::move(*request));
  }
}

}  // namespace quicedge::app

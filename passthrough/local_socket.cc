#include "passthrough/local_socket.h"

#include <netinet/in.h>

namespace quicedge::passthrough {
namespace {

constexpr int kReceiveBuffer = 1 << 20;  // for a server's bursts; net.core.rmem_max caps it

void set_option(int socket, int option, int value) {
  setsockopt(socket, SOL_SOCKET, option, &value, sizeof value);
}

}  // namespace

std::unique_ptr<LocalSocket> LocalSocket::open(base::Poller& poller, const wire::Endpoint& server,
                                               uint16_t port) {
  sockaddr_in6 space{};
  auto& address = reinterpret_cast<sockaddr&>(space);
  const bool v4 = server.address.is_v4();
  base::Descriptor made(
      socket(v4 ? AF_INET : AF_INET6, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!made) return nullptr;
  set_option(made.get(), SO_RCVBUF, kReceiveBuffer);
  if (port != 0) {
    const wire::Endpoint any{
        v4 ? wire::IpAddress::from(std::array<uint8_t, 4>{}) : wire::IpAddress{}, port};
    set_option(made.get(), SO_REUSEPORT, 1);
    // With another port, the server takes it for a NAT rebinding.
    if (bind(made.get(), &address, any.to_sockaddr(address)) != 0)
      set_option(made.get(), SO_REUSEPORT, 0);
  }
  socklen_t size = server.to_sockaddr(address);
  if (connect(made.get(), &address, size) != 0 || getsockname(made.get(), &address, &size) != 0)
    return nullptr;

  std::unique_ptr<LocalSocket> opened(
      new LocalSocket(poller, std::move(made), wire::Endpoint::from(address).port));
  opened->watched_ = poller.watch(opened->socket_.get(), opened->readiness_);
  return opened->watched_ ? std::move(opened) : nullptr;
}

LocalSocket::~LocalSocket() {
  if (watched_) poller_.forget(socket_.get());
}

void LocalSocket::share_port() const {
  set_option(socket_.get(), SO_REUSEPORT, 1);
}

std::optional<size_t> LocalSocket::receive(wire::MutableBytes space) const {
  const ssize_t size = recv(socket_.get(), space.data(), space.size(), MSG_TRUNC);
  if (size >= 0) return size;
  return errno == ECONNREFUSED ? std::optional<size_t>(0) : std::nullopt;
}

bool LocalSocket::send(wire::Bytes header, wire::Bytes payload) const {
  std::array<iovec, 2> parts = {{{const_cast<uint8_t*>(header.data()), header.size()},
                                 {const_cast<uint8_t*>(payload.data()), payload.size()}}};
  const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
  return sendmsg(socket_.get(), &message, 0) >= 0;
}

void FlowSockets::add(FlowNumber flow, std::unique_ptr<LocalSocket> socket) {
  socket->on_readable([this, flow] { reader_(flow); });
  std::list<FlowNumber> place{flow};
  entries_.emplace(flow, Entry{std::move(socket), place.begin()});
  unanswered_.splice(unanswered_.end(), place);
}

void FlowSockets::mark_answered(FlowNumber flow) {
  const auto found = entries_.find(flow);
  if (found == entries_.end() || found->second.place == unanswered_.end()) return;
  unanswered_.erase(std::exchange(found->second.place, unanswered_.end()));
}

void FlowSockets::remove(FlowNumber flow) {
  mark_answered(flow);
  entries_.erase(flow);
}

void FlowSockets::clear() {
  entries_.clear();
  unanswered_.clear();
}

LocalSocket* FlowSockets::find(FlowNumber flow) const {
  const auto found = entries_.find(flow);
  return found != entries_.end() ? found->second.socket.get() : nullptr;
}

}  // namespace quicedge::passthrough

#include "app/control/channel.h"

#include <fmt/format.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <cstring>
#include <filesystem>

namespace quicedge::app {

namespace {

constexpr size_t kMaxDescriptors = 128;
constexpr size_t kMaxMessage = size_t{192} << 10;  // within a socket's default buffer

struct alignas(cmsghdr) Ancillary {
  std::array<char, CMSG_SPACE(kMaxDescriptors * sizeof(int))> bytes{};
};

// A file's name may be in any encoding.
boost::json::parse_options lenient() {
  boost::json::parse_options options;
  options.allow_invalid_utf8 = true;
  return options;
}

base::Descriptor new_socket(int flags = 0) {
  return base::Descriptor(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | flags, 0));
}

bool call_with_address(auto call, const base::Descriptor& socket, const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  return call(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
}

}  // namespace

std::string ControlMessage::text(std::string_view key) const {
  const boost::json::value* value = body.if_contains(key);
  return value != nullptr && value->is_string() ? std::string(value->get_string()) : "";
}

Channel::Channel(base::Descriptor socket) : socket_(std::move(socket)) {
  const timeval timeout{.tv_sec = 1};
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
  ucred peer{};
  socklen_t size = sizeof peer;
  if (getsockopt(socket_.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return;
  peer_pid_ = peer.pid;
  peer_uid_ = peer.uid;
}

std::optional<Channel> Channel::connect(const std::string& path) {
  base::Descriptor socket = new_socket();
  const timeval timeout{.tv_sec = 5};
  setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
  if (!call_with_address(::connect, socket, path)) return std::nullopt;
  return Channel(std::move(socket));
}

bool Channel::send(const boost::json::object& body, std::span<const int> descriptors) const {
  std::string text = boost::json::serialize(body);
  if (text.size() > kMaxMessage || descriptors.size() > kMaxDescriptors) return false;
  iovec part{text.data(), text.size()};
  msghdr message{.msg_iov = &part, .msg_iovlen = 1};
  Ancillary ancillary;
  if (!descriptors.empty()) {
    message.msg_control = &ancillary;
    message.msg_controllen = CMSG_SPACE(descriptors.size_bytes());
    cmsghdr* rights = CMSG_FIRSTHDR(&message);
    *rights = {CMSG_LEN(descriptors.size_bytes()), SOL_SOCKET, SCM_RIGHTS};
    std::memcpy(CMSG_DATA(rights), descriptors.data(), descriptors.size_bytes());
  }
  return sendmsg(socket_.get(), &message, MSG_NOSIGNAL) >= 0;
}

std::optional<ControlMessage> Channel::receive(base::Duration patience) {
  pollfd readable{socket_.get(), POLLIN};
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (!closed_ &&
         poll(&readable, 1,
              std::max<int64_t>(
                  (deadline - std::chrono::steady_clock::now()) / std::chrono::milliseconds(1),
                  0)) < 0 &&
         errno == EINTR) {
  }
  if (readable.revents == 0) return std::nullopt;

  std::string text(kMaxMessage, '\0');
  iovec part{text.data(), text.size()};
  Ancillary ancillary;
  msghdr header{.msg_iov = &part,
                .msg_iovlen = 1,
                .msg_control = &ancillary,
                .msg_controllen = sizeof ancillary};
  ssize_t size = recvmsg(socket_.get(), &header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  // The peer closed without reading all of ours. Its last words follow the error.
  if (size < 0 && errno == ECONNRESET)
    size = recvmsg(socket_.get(), &header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  closed_ = size <= 0;
  if (closed_) return std::nullopt;

  ControlMessage message;
  if (cmsghdr* rights = CMSG_FIRSTHDR(&header)) {
    const std::span numbers(reinterpret_cast<int*>(CMSG_DATA(rights)),
                            (rights->cmsg_len - CMSG_LEN(0)) / sizeof(int));
    for (const int number : numbers) message.descriptors.emplace_back(number);
  }
  boost::json::error_code error;
  boost::json::value body =
      boost::json::parse(std::string_view(text.data(), size), error, {}, lenient());
  closed_ = error || !body.is_object() || (header.msg_flags & (MSG_TRUNC | MSG_CTRUNC)) != 0;
  if (closed_) return std::nullopt;
  message.body = std::move(body.get_object());
  return message;
}

std::optional<std::string> control_path(const std::optional<std::string>& configured) {
  if (configured) return configured;
  const char* directory = secure_getenv("RUNTIME_DIRECTORY");
  if (directory == nullptr || *directory == '\0') return std::nullopt;
  return std::string(directory, std::strcspn(directory, ":")) + "/control";
}

base::Descriptor listen_for_control(const std::string& path) {
  if (Channel::connect(path)) {
    throw std::runtime_error(
        fmt::format("Another quicedge is running, with the control socket {}; to replace it, use "
                    "`quicedge run --upgrade`.",
                    path));
  }
  // A crash leaves the file behind.
  std::error_code ignored;
  if (errno == ECONNREFUSED && std::filesystem::is_socket(path, ignored)) unlink(path.c_str());
  mkdir(std::filesystem::path(path).parent_path().c_str(), 0755);

  base::Descriptor socket = new_socket(SOCK_NONBLOCK);
  // Linux gives the file the socket's mode, so it is never open to others.
  if (fchmod(socket.get(), 0600) != 0 || !call_with_address(bind, socket, path) ||
      listen(socket.get(), 64) != 0) {
    throw std::runtime_error(
        fmt::format("Cannot create the control socket {} ({}); set process.control_socket to a new "
                    "path in a directory that quicedge may write to.",
                    path, std::strerror(errno)));
  }
  return socket;
}

}  // namespace quicedge::app

#include "dataplane/tcp/sockets.h"

#include <fmt/format.h>
#include <net/if.h>
#include <net/route.h>
#include <netinet/in.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
// After the C library's, so that they define nothing twice.
#include <linux/if_tun.h>
#include <linux/ipv6.h>

#include "dataplane/device/error.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

using Descriptors = std::array<int, 2>;

// What the child process reports, with the descriptors if it has succeeded.
struct Report {
  enum class Step : uint8_t { none, unshare, tun, configure } failed = Step::configure;
  int error = 0;
};

struct Message {
  explicit Message(Report& report) : part{&report, sizeof report} {}

  iovec part;
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(Descriptors))> control{};
  msghdr header{.msg_iov = &part,
                .msg_iovlen = 1,
                .msg_control = control.data(),
                .msg_controllen = control.size()};
};

bool bring_up(int socket, ifreq request) {
  request.ifr_flags = IFF_UP;
  return ioctl(socket, SIOCSIFFLAGS, &request) == 0;
}

// Gives the interface its address and the default route.
bool configure(int socket, ifreq request, const wire::IpAddress& address, int index) {
  if (address.is_v4()) {
    wire::Endpoint{address}.to_sockaddr(request.ifr_addr);
    rtentry route{.rt_dst = {AF_INET},
                  .rt_genmask = {AF_INET},
                  .rt_flags = RTF_UP,
                  .rt_dev = request.ifr_name};
    return ioctl(socket, SIOCSIFADDR, &request) == 0 && ioctl(socket, SIOCADDRT, &route) == 0;
  }
  in6_ifreq own{.ifr6_prefixlen = 128, .ifr6_ifindex = index};
  std::ranges::copy(address.octets, own.ifr6_addr.s6_addr);
  in6_rtmsg route{.rtmsg_flags = RTF_UP, .rtmsg_ifindex = index};
  return ioctl(socket, SIOCSIFADDR, &own) == 0 && ioctl(socket, SIOCADDRT, &route) == 0;
}

// In the child, which may only make system calls, and leaves its descriptors to its exit.
Report::Step build_namespace(const wire::Endpoint& endpoint, unsigned mtu, Descriptors& made) {
  // Without CAP_SYS_ADMIN, a user namespace gives the right to the network namespace alone.
  if (unshare(CLONE_NEWNET) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWNET) != 0)
    return Report::Step::unshare;
  const int tun = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
  ifreq request{.ifr_ifrn = {"tcp0"}};
  request.ifr_flags = IFF_TUN | IFF_NO_PI;
  if (tun < 0 || ioctl(tun, TUNSETIFF, &request) != 0) return Report::Step::tun;

  const int control = socket(endpoint.address.is_v4() ? AF_INET : AF_INET6, SOCK_DGRAM, 0);
  const auto set = [&](unsigned long command, unsigned value) {
    request.ifr_ifru.ifru_ivalue = static_cast<int>(value);
    return ioctl(control, command, &request) == 0;
  };
  if (!set(SIOCSIFMTU, mtu) || !bring_up(control, {.ifr_ifrn = {"lo"}}) ||
      !bring_up(control, request))
    return Report::Step::configure;
  set(SIOCSIFTXQLEN, kKernelBacklog);  // refused in a user namespace, where the default must do
  if (!set(SIOCGIFINDEX, 0) || !configure(control, request, endpoint.address, request.ifr_ifindex))
    return Report::Step::configure;
  made = {listen_on(endpoint, request.ifr_ifindex).release(), tun};
  return made[0] >= 0 ? Report::Step::none : Report::Step::configure;
}

[[noreturn]] void run_child(const wire::Endpoint& endpoint, unsigned mtu, int parent) {
  Descriptors made{};
  Report report{build_namespace(endpoint, mtu, made), errno};
  Message message(report);
  cmsghdr* rights = CMSG_FIRSTHDR(&message.header);
  *rights = {.cmsg_len = CMSG_LEN(sizeof made), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
  std::memcpy(CMSG_DATA(rights), made.data(), sizeof made);
  if (report.failed != Report::Step::none) message.header.msg_controllen = 0;
  sendmsg(parent, &message.header, MSG_NOSIGNAL);
  _exit(0);
}

std::string_view advice_for(Report::Step step) {
  if (step == Report::Step::unshare)
    return "allow user namespaces (user.max_user_namespaces), or run as root";
  if (step == Report::Step::tun)
    return "run `modprobe tun`, or pass /dev/net/tun into the container";
  return "check that the kernel has this IP version";
}

}  // namespace

base::Descriptor listen_on(const wire::Endpoint& endpoint, unsigned interface_index) {
  sockaddr_in6 address{};
  const socklen_t size = endpoint.to_sockaddr(reinterpret_cast<sockaddr&>(address));
  if (!endpoint.address.is_v4()) address.sin6_scope_id = interface_index;
  base::Descriptor listener(
      socket(address.sin6_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const int on = 1;
  if (setsockopt(listener.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
      setsockopt(listener.get(), IPPROTO_IP, IP_FREEBIND, &on, sizeof on) ==
          0 &&  // an IPv6 address may be tentative
      bind(listener.get(), reinterpret_cast<sockaddr*>(&address), size) == 0 &&
      listen(listener.get(), SOMAXCONN) == 0) {
    return listener;
  }
  const int error = errno;
  listener = base::Descriptor();
  errno = error;
  return listener;
}

std::pair<base::Descriptor, base::Descriptor> listen_in_own_namespace(
    const wire::Endpoint& endpoint, unsigned mtu) {
  Descriptors ends{};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw std::system_error(errno, std::generic_category(), "socketpair");
  }
  const base::Descriptor own_end(ends[0]);
  const pid_t child = fork();
  if (child == 0) run_child(endpoint, mtu, ends[1]);
  Report report{.error = errno};
  close(ends[1]);
  Message message(report);
  if (child > 0) {
    recvmsg(own_end.get(), &message.header, MSG_CMSG_CLOEXEC);
    waitpid(child, nullptr, 0);
  }
  const cmsghdr* rights = CMSG_FIRSTHDR(&message.header);
  if (report.failed != Report::Step::none || rights == nullptr ||
      rights->cmsg_len != CMSG_LEN(sizeof ends)) {
    throw DeviceError(
        fmt::format("The host does not get the packets for {}, and a network namespace for its TCP "
                    "cannot be made ({}); {}.",
                    endpoint.to_string(), std::strerror(report.error), advice_for(report.failed)));
  }
  std::memcpy(ends.data(), CMSG_DATA(rights), sizeof ends);
  return {base::Descriptor(ends[0]), base::Descriptor(ends[1])};
}

}  // namespace quicedge::dataplane

#include "dataplane/doorbell.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <array>
#include <system_error>

namespace quicedge::dataplane {

using namespace std::chrono_literals;

Doorbell::Doorbell() : event_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!event_) throw std::system_error(errno, std::generic_category(), "eventfd");
}

void Doorbell::ring() {
  if (state_.exchange(kAwake) == kArmed) eventfd_write(event_.get(), 1);
}

void Doorbell::wait(Descriptors descriptors, base::Duration longest) {
  auto& [device, service, old_processes] = descriptors;
  // A device that is gone reports its error for ever, which must not keep us spinning.
  if (device_failed_) {
    device = -1;
    longest = std::min<base::Duration>(longest, 10ms);
  }
  std::array<pollfd, 4> watched = {
      {{event_.get(), POLLIN}, {device, POLLIN}, {service, POLLIN}, {old_processes, POLLIN}}};
  const timespec timeout{longest / 1s, (longest % 1s).count()};
  ppoll(watched.data(), watched.size(), &timeout, nullptr);

  eventfd_t rings = 0;
  if (watched[0].revents != 0) eventfd_read(event_.get(), &rings);
  device_failed_ = (watched[1].revents & ~POLLIN) != 0;
  if (device_failed_) {  // a socket keeps the news that its link went down until it is asked
    int error = 0;
    socklen_t size = sizeof error;
    getsockopt(device, SOL_SOCKET, SO_ERROR, &error, &size);
  }
}

}  // namespace quicedge::dataplane

#pragma once

#include <gtest/gtest.h>
#include <netinet/in.h>

#include "base/descriptor.h"
#include "tests/simulation/order.h"
#include "wire/address.h"

namespace quicedge::simulation {

// The front reaches an HTTP/3 server through the kernel. This is that server's socket, on loopback,
// from which datagrams cross the simulated network to it and back.
class Gateway {
 public:
  explicit Gateway(uint8_t number)
      : endpoint{wire::IpAddress::from(Buffer{127, static_cast<uint8_t>(128 | getpid() >> 16),
                                              static_cast<uint8_t>(getpid() >> 8),
                                              static_cast<uint8_t>(getpid())}),
                 static_cast<uint16_t>(4430 + number)},
        far_side(wire::IpAddress::from(Buffer{172, 16, 0, number})) {
    sockaddr address{};
    EXPECT_EQ(bind(socket_.get(), &address, endpoint.to_sockaddr(address)), 0);
  }

  // Gives `carry` each datagram that has come, and its source in the simulated network.
  bool poll(const std::function<void(const wire::Endpoint&, Bytes)>& carry) {
    for (bool worked = false;; worked = true) {
      std::array<uint8_t, 1500> space;
      sockaddr address{};
      socklen_t size = sizeof address;
      const ssize_t count = recvfrom(socket_.get(), space.data(), space.size(), 0, &address, &size);
      if (count <= 0) return worked;
      const wire::Endpoint caller = wire::Endpoint::from(address);
      auto known = std::ranges::find(callers_, caller);
      if (known == callers_.end()) known = callers_.insert(known, caller);
      carry({far_side, static_cast<uint16_t>(kFirstPort + (known - callers_.begin()))},
            Bytes(space).first(count));
    }
  }

  void reply(uint16_t port, Bytes payload) const {
    sockaddr address{};
    const socklen_t size = callers_.at(port - kFirstPort).to_sockaddr(address);
    sendto(socket_.get(), payload.data(), payload.size(), 0, &address, size);
  }

  const wire::Endpoint endpoint;
  const wire::IpAddress far_side;

 private:
  static constexpr uint16_t kFirstPort = 20'000;

  base::Descriptor socket_{socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0)};
  std::vector<wire::Endpoint> callers_;
};

}  // namespace quicedge::simulation

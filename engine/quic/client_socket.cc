#include "engine/quic/client_socket.h"

#include <poll.h>

#include <system_error>

#include "base/descriptor.h"
#include "crypto/random.h"
#include "wire/reader.h"

namespace quicedge::engine {
namespace {

using Clock = std::chrono::steady_clock;

class UdpSocket {
 public:
  explicit UdpSocket(const wire::Endpoint& peer) {
    sockaddr_storage storage{};
    auto& address = reinterpret_cast<sockaddr&>(storage);
    const socklen_t size = peer.to_sockaddr(address);
    socket_ = base::Descriptor(socket(address.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    if (!socket_ || connect(socket_.get(), &address, size) != 0) {
      throw std::system_error(errno, std::generic_category());
    }
  }

  void send(wire::Bytes datagram) const {
    check(::send(socket_.get(), datagram.data(), datagram.size(), 0));
  }

  // Empty on timeout. The view is valid until the next call.
  wire::Bytes receive(base::Instant deadline) {
    const auto wait = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
    pollfd readable{.fd = socket_.get(), .events = POLLIN};
    if (poll(&readable, 1, static_cast<int>(std::clamp<int64_t>(wait.count(), 0, 1000))) <= 0)
      return {};
    return wire::Bytes(buffer_).first(
        check(recv(socket_.get(), buffer_.data(), buffer_.size(), MSG_DONTWAIT)));
  }

 private:
  static size_t check(ssize_t result) {
    if (result >= 0 || errno == EAGAIN || errno == EINTR || errno == ENOBUFS) {
      return std::max<ssize_t>(result, 0);
    }
    throw std::system_error(errno, std::generic_category());
  }

  base::Descriptor socket_;
  wire::Buffer buffer_ = wire::Buffer(UINT16_MAX);
};

}  // namespace

ClientResult shake_hands(const ClientSettings& settings, const ServerTrust& trust) {
  UdpSocket socket(settings.path.remote);
  Client client(settings, trust, Clock::now());
  std::array<uint8_t, wire::kMinInitialDatagram> space;
  for (;;) {
    while (const size_t size = client.write(space, Clock::now())) {
      socket.send(wire::Bytes(space).first(size));
    }
    if (client.result()) return *client.result();
    const wire::Bytes datagram = socket.receive(client.deadline());
    if (!datagram.empty()) client.receive(datagram, Clock::now());
  }
}

std::optional<wire::VersionList> ask_for_versions(const wire::Endpoint& server,
                                                  base::Duration timeout) {
  std::array<uint8_t, 4 + 8 + 8> random;
  crypto::fill_random(random);
  wire::Reader parts(random);
  const negotiation::ClientVersions client{.chosen = wire::reserved_version(parts.u32())};
  const wire::Bytes dcid = parts.bytes(8);
  const wire::Bytes scid = parts.bytes(8);

  // Laid out as an Initial, for servers that look further than the invariants.
  std::array<uint8_t, wire::kMinInitialDatagram> packet{};
  wire::Writer out(packet);
  out.u8(wire::kLongHeaderBit | wire::kFixedBit);
  out.u32(static_cast<uint32_t>(client.chosen));
  out.prefixed8(dcid);
  out.prefixed8(scid);
  out.u8(0);
  out.varint(packet.size() - out.size() - 2, 2);

  constexpr int kTries = 4;
  UdpSocket socket(server);
  for (int tries = 0; tries < kTries; ++tries) {
    socket.send(packet);
    for (const base::Instant until = Clock::now() + timeout / kTries; Clock::now() < until;) {
      auto offered =
          negotiation::read_version_negotiation(client, dcid, scid, socket.receive(until));
      if (offered) return offered;
    }
  }
  return std::nullopt;
}

}  // namespace quicedge::engine

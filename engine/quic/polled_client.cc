#include "engine/quic/polled_client.h"

#include <netinet/in.h>
#include <netinet/udp.h>

namespace quicedge::engine {
namespace {

// After this many, other work gets its turn.
constexpr size_t kReadsPerTurn = 32;
constexpr size_t kDatagramsPerTurn = 44;  // as many as one system call takes
// Room for the bursts of a fast server. The kernel may allow less (net.core.rmem_max).
constexpr int kReceiveBuffer = 1 << 20;

template <typename Value>
struct alignas(cmsghdr) ControlMessage {
  std::array<char, CMSG_SPACE(sizeof(Value))> space{};
};

}  // namespace

PolledClient::PolledClient(base::TimerQueue& timers, base::Poller& poller, base::Task& task,
                           const ClientSettings& settings, const ServerTrust& trust) try
    : timers_(timers),
      poller_(poller),
      readiness_{.task = &task},
      timer_(timers, [this] { poller_.schedule(*readiness_.task); }),
      client_(completed(settings), trust, timers.now().steady) {
  connect(settings.path.remote);
  poller_.schedule_soon(task);
} catch (const std::runtime_error&) {
  throw std::bad_alloc();  // the settings were valid, so the TLS library has run out of memory
}

PolledClient::~PolledClient() {
  in_turn_ = true;
  if (watched_) poller_.forget(socket_.get());
}

ClientSettings PolledClient::completed(ClientSettings settings) {
  settings.path.local = settings.path.remote;  // ngtcp2 only compares it
  settings.max_payload = kMaxPayload;
  settings.wake = [this] {
    if (!in_turn_) poller_.schedule_soon(*readiness_.task);
  };
  return settings;
}

void PolledClient::connect(const wire::Endpoint& server) {
  sockaddr_storage storage{};
  auto& address = reinterpret_cast<sockaddr&>(storage);
  const socklen_t size = server.to_sockaddr(address);
  socket_ =
      base::Descriptor(socket(address.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  watched_ = socket_ && ::connect(socket_.get(), &address, size) == 0 &&
             poller_.watch(socket_.get(), readiness_);
  if (!watched_) {
    error_ = errno == EAGAIN ? EADDRNOTAVAIL : errno;  // UDP's way to say that no port is free
    return;
  }
  const auto set = [this](int level, int option, int value) {
    setsockopt(socket_.get(), level, option, &value, sizeof value);
  };
  // RFC 9000 §14: no fragments.
  if (address.sa_family == AF_INET) {
    set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
  } else {
    set(IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
  }
  set(SOL_SOCKET, SO_RCVBUF, kReceiveBuffer);
  set(IPPROTO_UDP, UDP_GRO, 1);
}

// Other errors cost only a datagram, which QUIC sends again.
void PolledClient::check(int error) {
  if (error == ECONNREFUSED || error == EHOSTUNREACH || error == ENETUNREACH) error_ = error;
}

void PolledClient::receive(wire::MutableBytes scratch) {
  in_turn_ = true;
  for (size_t reads = 0; readiness_.readable && error_ == 0; ++reads) {
    if (reads == kReadsPerTurn) return poller_.schedule(*readiness_.task);
    readiness_.readable = receive_batch(scratch);
  }
}

// Returns false once the socket is empty.
bool PolledClient::receive_batch(wire::MutableBytes scratch) {
  ControlMessage<int> control;
  iovec space{scratch.data(), scratch.size()};
  msghdr message{.msg_iov = &space,
                 .msg_iovlen = 1,
                 .msg_control = &control,
                 .msg_controllen = sizeof control};
  const ssize_t size = recvmsg(socket_.get(), &message, 0);
  if (size < 0) {
    check(errno);
    return errno != EAGAIN;
  }
  int segment = static_cast<int>(size);
  if (const cmsghdr* gro = CMSG_FIRSTHDR(&message))
    std::memcpy(&segment, CMSG_DATA(gro), sizeof segment);
  for (wire::Bytes rest = scratch.first(size); !rest.empty();) {
    const wire::Bytes datagram = rest.first(std::min<size_t>(segment, rest.size()));
    client_.receive(datagram, timers_.now().steady);
    rest = rest.subspan(datagram.size());
  }
  return true;
}

// A batch is datagrams of one size, and perhaps a shorter one at its end.
void PolledClient::send(wire::MutableBytes scratch) {
  size_t start = 0, end = 0, segment = 0, count = 0;
  const size_t limit = std::min(kDatagramsPerTurn, scratch.size() / kMaxPayload);
  for (; count < limit && error_ == 0; ++count) {
    const size_t size = client_.write(scratch.subspan(end, kMaxPayload), timers_.now().steady);
    if (size == 0) break;
    if (size > segment || (end - start) % segment != 0) {
      send_batch(scratch.subspan(start, end - start), segment);
      start = end;
      segment = size;
    }
    end += size;
  }
  send_batch(scratch.subspan(start, end - start), segment);
  if (count == limit) poller_.schedule(*readiness_.task);
  timer_.set(client_.deadline());
  in_turn_ = false;
}

void PolledClient::send_batch(wire::Bytes batch, size_t segment) {
  if (batch.size() > segment) {
    ControlMessage<uint16_t> control;
    iovec data{const_cast<uint8_t*>(batch.data()), batch.size()};
    const msghdr message{.msg_iov = &data,
                         .msg_iovlen = 1,
                         .msg_control = &control,
                         .msg_controllen = sizeof control};
    cmsghdr* gso = CMSG_FIRSTHDR(&message);
    *gso = {CMSG_LEN(sizeof(uint16_t)), IPPROTO_UDP, UDP_SEGMENT};
    const auto size = static_cast<uint16_t>(segment);
    std::memcpy(CMSG_DATA(gso), &size, sizeof size);
    if (sendmsg(socket_.get(), &message, 0) >= 0 || errno == EAGAIN) return;
    check(errno);  // or else this route cannot segment
  }
  for (; !batch.empty(); batch = batch.subspan(std::min(segment, batch.size()))) {
    if (::send(socket_.get(), batch.data(), std::min(segment, batch.size()), 0) < 0) check(errno);
  }
}

}  // namespace quicedge::engine

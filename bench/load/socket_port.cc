#include <arpa/inet.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <poll.h>
#include <sys/mman.h>

#include <atomic>
#include <system_error>

#include "base/descriptor.h"
#include "bench/load/frame_port.h"
#include "wire/reader.h"

namespace quicedge::bench {
namespace {

constexpr unsigned kSlotSize = 2048;
constexpr unsigned kSlots = 8192;
constexpr unsigned kRingSize = kSlots * kSlotSize;
constexpr unsigned kBlockSize = 1 << 16;
constexpr unsigned kSolicitedNodeMac = 0x33ff;  // its second and third bytes

class SocketPort final : public FramePort {
 public:
  SocketPort(const std::string& interface, const Sources& sources, bool shares)
      : interface_(interface) {
    require(static_cast<bool>(socket_));
    sockaddr_ll address{.sll_family = AF_PACKET,
                        .sll_protocol = htons(ETH_P_ALL),
                        .sll_ifindex = static_cast<int>(if_nametoindex(interface.c_str()))};
    require(address.sll_ifindex != 0);

    // Of the destination address, the first four bytes are enough.
    const auto& [network, bits] = sources.prefix();
    std::array<sock_filter, 9> code = {{
        BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 12),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ETH_P_ARP, 5, 0),
        BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 1),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kSolicitedNodeMac, 3, 0),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, ETH_HLEN + (network.is_v4() ? 16U : 24U)),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, UINT32_MAX << (32 - std::min(bits, 32U))),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, wire::Reader(network.bytes()).u32(), 0, 1),
        BPF_STMT(BPF_RET | BPF_K, kLongestFrame),
        BPF_STMT(BPF_RET | BPF_K, 0),
    }};
    set(SOL_SOCKET, SO_ATTACH_FILTER, sock_fprog{code.size(), code.data()});
    set(SOL_SOCKET, SO_SNDBUFFORCE, kRingSize);
    set(SOL_PACKET, PACKET_QDISC_BYPASS, 1);
    set(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
    set(SOL_PACKET, PACKET_VERSION, TPACKET_V2);
    set(SOL_PACKET, PACKET_RX_RING,
        tpacket_req{kBlockSize, kRingSize / kBlockSize, kSlotSize, kSlots});
    void* ring = mmap(nullptr, kRingSize, PROT_READ | PROT_WRITE, MAP_SHARED, socket_.get(), 0);
    require(ring != MAP_FAILED);
    ring_.reset(static_cast<uint8_t*>(ring));

    socklen_t size = sizeof address;
    auto* generic = reinterpret_cast<sockaddr*>(&address);
    require(bind(socket_.get(), generic, size) == 0 &&
            getsockname(socket_.get(), generic, &size) == 0);
    std::copy_n(address.sll_addr, mac_.size(), mac_.begin());
    if (shares) set(SOL_PACKET, PACKET_FANOUT, (getpid() & 0xffff) | PACKET_FANOUT_HASH << 16);
  }

  wire::MacAddress mac() const override { return mac_; }

  size_t send(std::span<const wire::Bytes> frames) override {
    std::array<iovec, kBatch> parts;
    std::array<mmsghdr, kBatch> messages;
    for (size_t i = 0; i < frames.size(); ++i) {
      for (size_t at = 0; at < frames[i].size(); at += 64) __builtin_prefetch(&frames[i][at]);
      parts[i] = {const_cast<uint8_t*>(frames[i].data()), frames[i].size()};
      messages[i] = {.msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1}};
    }
    const int sent = sendmmsg(socket_.get(), messages.data(), frames.size(), MSG_DONTWAIT);
    require(sent >= 0 || errno == EAGAIN || errno == ENOBUFS);
    return std::max(sent, 0);
  }

  std::span<const wire::Bytes> receive() override {
    for (; held_ > 0; --held_) status(next_++).store(TP_STATUS_KERNEL, std::memory_order_release);
    for (; held_ < kBatch && is_ready(next_ + held_); ++held_) {
      const tpacket2_hdr& header = slot(next_ + held_);
      frames_[held_] = {reinterpret_cast<const uint8_t*>(&header) + header.tp_mac,
                        header.tp_snaplen};
    }
    return std::span(frames_).first(held_);
  }

  void wait(base::Instant until) override {
    const int64_t left = base::Duration(until - std::chrono::steady_clock::now()).count();
    if (left <= 0) return;
    const timespec timeout{left / 1'000'000'000, left % 1'000'000'000};
    pollfd readable{socket_.get(), POLLIN};
    ppoll(&readable, 1, &timeout, nullptr);
  }

 private:
  struct Unmap {
    void operator()(uint8_t* ring) const { munmap(ring, kRingSize); }
  };

  void require(bool succeeded) const {
    if (!succeeded) {
      throw std::system_error(errno, std::generic_category(), "a packet socket on " + interface_);
    }
  }
  void set(int level, int name, const auto& value) const {
    require(setsockopt(socket_.get(), level, name, &value, sizeof value) == 0);
  }

  tpacket2_hdr& slot(size_t index) const {
    return *reinterpret_cast<tpacket2_hdr*>(ring_.get() + index % kSlots * kSlotSize);
  }
  std::atomic_ref<uint32_t> status(size_t index) const {
    return std::atomic_ref(slot(index).tp_status);
  }
  bool is_ready(size_t index) const {
    return (status(index).load(std::memory_order_acquire) & TP_STATUS_USER) != 0;
  }

  std::string interface_;
  base::Descriptor socket_{socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)};
  std::unique_ptr<uint8_t, Unmap> ring_;
  wire::MacAddress mac_{};
  size_t next_ = 0;
  size_t held_ = 0;
  std::array<wire::Bytes, kBatch> frames_;
};

}  // namespace

Queues open_sockets(const std::string& interface, const Sources& sources, unsigned count) {
  Queues queues(count);
  for (auto& queue : queues) queue = std::make_unique<SocketPort>(interface, sources, count > 1);
  return queues;
}

}  // namespace quicedge::bench

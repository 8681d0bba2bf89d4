// Packet sockets on an interface. The kernel's own stack sees every frame as well.
#include <fmt/format.h>
#include <linux/filter.h>
#include <linux/if_packet.h>

#include "base/log.h"
#include "dataplane/device/shared_device.h"
#include "dataplane/device/sizes.h"
#include "dataplane/device/xdp_program.h"
#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {
namespace {

constexpr unsigned kRingFrameSize = 2048;

std::vector<int> fanout_members;  // in the order of their queues

// Filters out the host's outgoing frames and, on a shared address, its TCP traffic.
void attach_filter(int socket, bool skip_tcp) {
  const uint32_t skip = 0;
  const uint32_t keep = UINT32_MAX;
  std::array<sock_filter, 12> code = {{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, static_cast<uint32_t>(SKF_AD_OFF + SKF_AD_PKTTYPE)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PACKET_OUTGOING, 9, 0),
      BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 12),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kEtherTypeIpv4, 0, 2),
      BPF_STMT(BPF_LD | BPF_B | BPF_ABS, kEthernetHeader + 9),
      BPF_STMT(BPF_JMP | BPF_JA, 2),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kEtherTypeIpv6, 0, 3),
      BPF_STMT(BPF_LD | BPF_B | BPF_ABS, kEthernetHeader + 6),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kProtocolTcp, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, skip_tcp ? skip : keep),
      BPF_STMT(BPF_RET | BPF_K, keep),
      BPF_STMT(BPF_RET | BPF_K, skip),
  }};
  const sock_fprog filter{code.size(), code.data()};
  setsockopt(socket, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter);
}

class PacketDevice final : public SharedDevice {
 public:
  explicit PacketDevice(const Settings& settings) : SharedDevice(settings) {
    const std::string arguments =
        fmt::format("iface={},qpairs={},blocksz={},framesz={},framecnt={}", settings.device,
                    settings.workers, 32 * kRingFrameSize, kRingFrameSize, kKernelBacklog);
    if (interface_.kernel_driver() == "veth") disable_peer_gso(settings.device);
    fanout_members.clear();
    create_virtual_port("net_af_packet0", arguments, settings);
    queue_sockets_ = fanout_members;

    for (const int socket : queue_sockets_) {
      attach_filter(socket, !host_addresses_.empty());
      // Frames beyond the send buffer would wait in the ring until the next burst.
      const int bytes = kKernelBacklog * kRingFrameSize;
      if (setsockopt(socket, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof bytes) != 0)
        setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
    }
  }

  uint64_t missed_frames() override {
    for (const int socket : queue_sockets_) {
      tpacket_stats since_last_call{};
      socklen_t size = sizeof since_last_call;
      getsockopt(socket, SOL_PACKET, PACKET_STATISTICS, &since_last_call, &size);
      missed_ += since_last_call.tp_drops;
    }
    return missed_;
  }

 private:
  // veth carries a client's batch of datagrams (UDP GSO) as one oversized frame, unless the
  // receiving end has an XDP program.
  void disable_peer_gso(const std::string& device) {
    idle_program_ = attach_idle_xdp_program(interface_.index());
    if (idle_program_) return;
    base::log_warning(
        "Datagrams that clients send with UDP GSO may be lost on {}; run `ip link set PEER "
        "gso_max_segs 1` for the other end of this veth",
        device);
  }

  base::Descriptor idle_program_;
  uint64_t missed_ = 0;
};

}  // namespace

std::unique_ptr<Device> open_af_packet(const Settings& settings) {
  return std::make_unique<PacketDevice>(settings);
}

}  // namespace quicedge::dataplane

// Records the driver's sockets, which it does not expose and idle workers sleep on. Also clears its
// fanout flags: we want neither fragment reassembly nor rollover of a flow to another queue.
extern "C" int __wrap_setsockopt(int socket, int level, int name, const void* value,
                                 socklen_t size) {
  if (level != SOL_PACKET || name != PACKET_FANOUT)
    return setsockopt(socket, level, name, value, size);
  quicedge::dataplane::fanout_members.push_back(socket);
  const int group = *static_cast<const int*>(value) & 0xffff;
  const int fanout = group | PACKET_FANOUT_HASH << 16;
  return setsockopt(socket, level, name, &fanout, sizeof fanout);
}

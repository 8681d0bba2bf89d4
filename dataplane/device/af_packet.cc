// Packet sockets on an interface. The kernel's own stack sees every frame as well.
#include <fmt/format.h>
#include <linux/if_packet.h>

#include "base/log.h"
#include "dataplane/device/shared_device.h"
#include "dataplane/device/sizes.h"
#include "dataplane/device/xdp_program.h"

namespace quicedge::dataplane {
namespace {

constexpr unsigned kRingFrameSize = 2048;

std::vector<int> fanout_members;  // in the order of their queues

class PacketDevice final : public SharedDevice {
 public:
  PacketDevice(const Settings& settings, Inheritance* inheritance)
      : SharedDevice(settings, inheritance) {
    const std::string arguments =
        fmt::format("iface={},qpairs={},blocksz={},framesz={},framecnt={}", settings.device,
                    settings.workers, 32 * kRingFrameSize, kRingFrameSize, kKernelBacklog);
    if (interface_.kernel_driver() == "veth") disable_peer_gso(settings.device, inheritance);
    fanout_members.clear();
    create_virtual_port("net_af_packet0", arguments, settings);
    queue_sockets_ = fanout_members;

    for (const int socket : queue_sockets_) {
      set_filter(socket, /*receiving=*/inheritance == nullptr);
      // Frames beyond the send buffer would wait in the ring until the next burst.
      enlarge_buffer(socket, SO_SNDBUFFORCE, SO_SNDBUF);
    }
  }

  std::map<std::string, int> descriptors() const override {
    auto all = SharedDevice::descriptors();
    if (idle_program_)
      all[name_of_xdp_link(interface_.index(), /*native=*/true)] = idle_program_.get();
    return all;
  }

  void set_receiving(bool receiving) override {
    for (const int socket : queue_sockets_) set_filter(socket, receiving);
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
  void disable_peer_gso(const std::string& device, Inheritance* inheritance) {
    // Any program of ours passes every frame, once it has no sockets.
    if (inheritance != nullptr)
      idle_program_ = inheritance->take(name_of_xdp_link(interface_.index(), /*native=*/true));
    if (!idle_program_) idle_program_ = attach_idle_xdp_program(interface_.index());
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

std::unique_ptr<Device> open_af_packet(const Settings& settings, Inheritance* inheritance) {
  return std::make_unique<PacketDevice>(settings, inheritance);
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

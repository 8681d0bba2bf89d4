// A tap interface: the kernel is at one end of the link, and we are at the other.
#include <fmt/format.h>
#include <rte_ethdev.h>

#include <csignal>

#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include "dataplane/device/device.h"
#include "dataplane/device/interface.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

// Given a free real-time signal, the driver has the kernel raise it for every frame, and reads no
// queue until some thread has handled it. Finding none free, it simply reads.
class RealTimeSignalsTaken {
 public:
  RealTimeSignalsTaken() {
    for (int number = SIGRTMIN; number <= SIGRTMAX; ++number) {
      struct sigaction action{};
      sigaction(number, nullptr, &action);
      if (action.sa_handler != SIG_DFL) continue;
      std::signal(number, SIG_IGN);
      taken_.push_back(number);
    }
  }
  RealTimeSignalsTaken(const RealTimeSignalsTaken&) = delete;
  RealTimeSignalsTaken& operator=(const RealTimeSignalsTaken&) = delete;
  ~RealTimeSignalsTaken() {
    for (const int number : taken_) std::signal(number, SIG_DFL);
  }

 private:
  std::vector<int> taken_;
};

class TapDevice final : public Device {
 public:
  TapDevice(const Settings& settings, const Inheritance* inheritance)
      : mac_(derive_mac(settings, inheritance)),
        queues_(settings.workers),
        inherited_(inheritance != nullptr && inheritance->is_of(settings)) {
    // If the upgrade fails, the driver would take the old process's interface down on closing.
    protect_interface_flags(inherited_);
    // The driver gives the kernel's end the port's MAC. It filters nothing, so ours may differ.
    wire::MacAddress kernel_mac = mac_;
    kernel_mac[1] = 'k';
    create_virtual_port(
        "net_tap0", fmt::format("iface={},mac={}", settings.device, wire::to_string(kernel_mac)),
        settings);
    interface_ = Interface::find(settings.device);
    if (!interface_) throw_dpdk_error(settings, "create", ENODEV);
    interface_->set_queue_length(kKernelBacklog);
  }

  void configure(const rte_eth_dev_info& /*info*/, rte_eth_conf& conf) override {
    conf.intr_conf.rxq = 1;  // so that the driver exposes its descriptors
  }

  void on_start() override {
    signals_.reset();
    if (inherited_) set_receiving(false);
  }

  // Both processes have queues on the one interface. The kernel uses those that are attached.
  void set_receiving(bool receiving) override {
    ifreq request{};
    request.ifr_flags = receiving ? IFF_ATTACH_QUEUE : IFF_DETACH_QUEUE;
    for (unsigned queue = 0; queue < queues_; ++queue)
      ioctl(descriptor(queue), TUNSETQUEUE, &request);
  }

  wire::MacAddress mac() const override { return mac_; }
  bool link_is_up() const override { return interface_->has_carrier(); }
  bool is_gone() const override { return !interface_->exists(); }
  int descriptor(unsigned queue) const override {
    return rte_eth_dev_rx_intr_ctl_q_get_fd(port_, queue);
  }
  uint64_t missed_frames() override { return interface_->transmit_drops(); }

 private:
  std::optional<RealTimeSignalsTaken> signals_{std::in_place};
  wire::MacAddress mac_;
  const unsigned queues_;
  const bool inherited_;
  std::optional<Interface> interface_;
};

}  // namespace

std::unique_ptr<Device> open_tap(const Settings& settings, Inheritance* inheritance) {
  return std::make_unique<TapDevice>(settings, inheritance);
}

}  // namespace quicedge::dataplane

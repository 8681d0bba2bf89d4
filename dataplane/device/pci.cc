// A NIC that DPDK drives itself. The EAL has probed it, and no other.
#include <fmt/format.h>
#include <rte_dev.h>
#include <rte_ethdev.h>
#include <rte_timer.h>
#include <rte_version.h>

#include <atomic>

#include "base/log.h"
#include "dataplane/device/device.h"
#include "dataplane/device/interrupt.h"
#include "dataplane/device/isolation.h"
#include "dataplane/device/pci_slot.h"

namespace quicedge::dataplane {
namespace {

constexpr uint64_t kHashes = RTE_ETH_RSS_IPV4 | RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_IPV6 |
                             RTE_ETH_RSS_NONFRAG_IPV6_UDP;
constexpr uint64_t kSegmentation = RTE_ETH_TX_OFFLOAD_UDP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS |
                                   RTE_ETH_TX_OFFLOAD_UDP_CKSUM | RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;
constexpr unsigned kMaxSegments = 16;
constexpr unsigned kGoogleCloudMtu = 1460;
constexpr std::array kEvents = {RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_RECOVERY_FAILED};

// On Azure there are two: the virtual function, and the synthetic port that stands before it.
std::optional<uint16_t> find_port() {
  std::optional<uint16_t> found;
  for (uint64_t port = rte_eth_find_next_owned_by(0, RTE_ETH_DEV_NO_OWNER); port < RTE_MAX_ETHPORTS;
       port = rte_eth_find_next_owned_by(port + 1, RTE_ETH_DEV_NO_OWNER)) {
    rte_eth_dev_info info{};
    if (rte_eth_dev_info_get(port, &info) != 0) continue;
    if (!found || std::string_view(info.driver_name) == "net_netvsc") found = port;
  }
  return found;
}

// DPDK 22.11's, which has no RSS settings, no DQO queues, and overstates its MTU.
bool is_early_gve(const rte_eth_dev_info& info) {
  return std::string_view(info.driver_name) == "net_gve" && info.flow_type_rss_offloads == 0;
}

std::shared_ptr<const Rss> read_rss(uint16_t port, const rte_eth_dev_info& info, unsigned queues) {
  wire::Buffer key(std::max<size_t>(info.hash_key_size, 40));
  rte_eth_rss_conf hash{.rss_key = key.data(), .rss_key_len = static_cast<uint8_t>(key.size())};
  std::vector<rte_eth_rss_reta_entry64> groups(info.reta_size / RTE_ETH_RETA_GROUP_SIZE + 1,
                                               {.mask = UINT64_MAX});
  if (rte_eth_dev_rss_hash_conf_get(port, &hash) != 0 ||
      rte_eth_dev_rss_reta_query(port, groups.data(), info.reta_size) != 0) {
    return nullptr;
  }
  std::vector<uint32_t> table(info.reta_size);
  for (size_t i = 0; i < table.size(); ++i) {
    table[i] = groups[i / RTE_ETH_RETA_GROUP_SIZE].reta[i % RTE_ETH_RETA_GROUP_SIZE];
  }
  return Rss::of(
      {std::move(key), std::move(table), (hash.rss_hf & RTE_ETH_RSS_NONFRAG_IPV4_UDP) != 0,
       (hash.rss_hf & RTE_ETH_RSS_NONFRAG_IPV6_UDP) != 0},
      queues);
}

class PciDevice final : public Device {
 public:
  explicit PciDevice(const Settings& settings)
      : settings_(settings),
        isolated_(shared_interface(settings).has_value()),
        wants_interrupts_(settings.idle == Idle::sleep) {
    // After a failed upgrade or a reset, we are opening it for the second time.
    static bool has_been_open = false;
    if (!find_port()) rte_dev_probe(settings.device.c_str());
    const auto port = find_port();
    if (!port && has_been_open) throw_dpdk_error(settings, "reopen", ENODEV);
    if (!port) {
      throw DeviceError(
          fmt::format("None of the DPDK drivers in this build could open {}; rebind it to its "
                      "kernel driver and set driver = \"af_xdp\".",
                      settings.device));
    }
    port_ = *port;
    has_been_open = true;
    if (isolated_) isolate(port_, settings);
    protect_interface_flags(isolated_);
    for (const auto event : kEvents) rte_eth_dev_callback_register(port_, event, on_event, nullptr);
  }

  ~PciDevice() override {
    for (const auto event : kEvents)
      rte_eth_dev_callback_unregister(port_, event, on_event, nullptr);
    protect_interface_flags(false);
  }

  void configure(const rte_eth_dev_info& info, rte_eth_conf& conf) override {
    info_ = info;
    // That driver offers LRO just when the NIC has such queues, and then has no code to poll them.
    if (is_early_gve(info) && (info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_TCP_LRO) != 0) {
      throw DeviceError(fmt::format(
          "This gVNIC has DQO queues, which {} does not support; build quicedge on Debian 13, or "
          "rebind {} to gve and set driver = \"af_xdp\".",
          rte_version(), settings_.device));
    }
    if (settings_.mtu > info.max_mtu) {
      throw DeviceError(fmt::format("The MTU of {0} is at most {1}; set mtu = {1}.",
                                    settings_.device, info.max_mtu));
    }
    conf.rxmode.mtu = std::min<unsigned>(info.max_mtu, kMaxMtu);
    if (settings_.workers > 1 && (info.flow_type_rss_offloads & kHashes) != 0) {
      conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
      conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & kHashes;
    }
    // Fast freeing demands that every frame is one buffer, from one pool and with one owner.
    const bool segments =
        settings_.segmentation_offload && (info.tx_offload_capa & kSegmentation) == kSegmentation;
    conf.txmode.offloads = segments ? kSegmentation
                                    : info.tx_offload_capa & (RTE_ETH_TX_OFFLOAD_UDP_CKSUM |
                                                              RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE);
    // That driver takes the request, but never routes the queue to its MSI-X vector.
    if (std::string_view(info.driver_name) == "net_e1000_em") wants_interrupts_ = false;
    conf.intr_conf.rxq = wants_interrupts_;
    conf_ = conf;
  }

  bool ask_for_less() override { return std::exchange(wants_interrupts_, false); }

  void on_start() override {
    if (isolated_) {
      receive_listeners(port_, settings_);
    } else {
      // Neighbour solicitations come by multicast. Not every NIC can filter by group.
      rte_eth_allmulticast_enable(port_);
      // Otherwise its hypervisor drops every frame with a VLAN tag.
      if (std::string_view(info_.driver_name) == "net_virtio") rte_eth_promiscuous_enable(port_);
    }
    for (uint16_t queue = 0; wants_interrupts_ && queue < settings_.workers; ++queue) {
      interrupts_.push_back(ReceiveInterrupt::open(port_, queue));
    }
    if (std::ranges::count(interrupts_, -1, &base::Descriptor::get) > 0) close_interrupts();
    if (settings_.workers > 1 && !spreads_clients()) {
      base::log_warning("{} offers no RSS, so one worker may get all clients; set workers = 1",
                        settings_.device);
    }
  }

  void before_stop() override { close_interrupts(); }

  // ENA watches its NIC from a DPDK timer, which runs only in this call.
  bool maintain() override {
    rte_timer_manage();
    return asked_for_reset.exchange(false);
  }

  bool reset() override {
    close_interrupts();
    return rte_eth_dev_reset(port_) == 0;
  }

  void describe(Features& features) const override {
    features.rss = spreads_clients();
    if (features.rss && !isolated_) {
      features.predicted_rss = read_rss(port_, info_, settings_.workers);
    }
    features.checksum_offload = (conf_.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_CKSUM) != 0;
    if ((conf_.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_TSO) != 0) {
      const unsigned limit = info_.tx_desc_lim.nb_seg_max;  // some drivers leave it unset
      features.max_segments = limit == 0 ? kMaxSegments : std::min(limit, kMaxSegments);
    }
    features.shared_with_host = isolated_;
  }

  unsigned mtu() const override { return is_early_gve(info_) ? kGoogleCloudMtu : conf_.rxmode.mtu; }
  int descriptor(unsigned queue) const override {
    return interrupts_.empty() ? -1 : interrupts_.at(queue).get();
  }
  bool answers_for(const wire::IpAddress& /*address*/) const override { return !isolated_; }

 private:
  // On DPDK's interrupt thread, or within maintain().
  static int on_event(uint16_t /*port*/, rte_eth_event_type /*event*/, void* /*ours*/,
                      void* /*result*/) {
    asked_for_reset = true;
    return 0;
  }

  // A gVNIC does so unasked.
  bool spreads_clients() const {
    return conf_.rxmode.mq_mode == RTE_ETH_MQ_RX_RSS ||
           (settings_.workers > 1 && is_early_gve(info_));
  }

  void close_interrupts() {
    for (size_t queue = 0; queue < interrupts_.size(); ++queue) {
      if (!interrupts_[queue]) continue;
      rte_eth_dev_rx_intr_ctl_q(port_, queue, interrupts_[queue].get(), RTE_INTR_EVENT_DEL,
                                nullptr);
    }
    interrupts_.clear();
  }

  static inline std::atomic<bool> asked_for_reset = false;  // a callback may outlast the device

  const Settings settings_;
  const bool isolated_;
  bool wants_interrupts_;
  rte_eth_dev_info info_{};
  rte_eth_conf conf_{};
  std::vector<base::Descriptor> interrupts_;  // by queue, or empty
};

}  // namespace

std::unique_ptr<Device> open_pci(const Settings& settings) {
  return std::make_unique<PciDevice>(settings);
}

}  // namespace quicedge::dataplane

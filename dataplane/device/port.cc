#include "dataplane/device/port.h"

#include <fmt/core.h>
#include <rte_dev.h>
#include <rte_ethdev.h>

#include "dataplane/device/error.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

void check(int result, const Settings& settings, std::string_view step) {
  if (result < 0) throw_dpdk_error(settings, step, result);
}

}  // namespace

Port::Port(const Settings& settings, Inheritance* inheritance) {
  open(settings, inheritance);
}

void Port::open(const Settings& settings, Inheritance* inheritance) {
  device_ = Device::open(settings, inheritance);
  set_up(settings);
}

void Port::reset(const Settings& settings) {
  if (device_->reset()) return set_up(settings);
  close();
  open(settings, nullptr);
}

void Port::set_up(const Settings& settings) try {
  try {
    configure(settings);
    start(settings);
  } catch (const DeviceError&) {
    if (!device_->ask_for_less()) throw;
    configure(settings);
    start(settings);
  }
  device_->on_start();
  features_.driver = settings.driver;
  features_.mtu = settings.mtu.value_or(std::min(device_->mtu(), kMaxMtu));
  features_.rss = settings.workers > 1;
  features_.interrupts = device_->descriptor(0) >= 0;
  device_->describe(features_);
} catch (...) {
  close();
  throw;
}

void Port::configure(const Settings& settings) {
  rte_eth_dev_info info{};
  check(rte_eth_dev_info_get(device_->port(), &info), settings, "query");
  const unsigned max_queues = std::min(info.max_rx_queues, info.max_tx_queues);
  if (settings.workers > max_queues) {
    throw DeviceError(
        fmt::format("{0} has queues for only {1} of the {2} workers; set workers = {1}.",
                    settings.device, max_queues, settings.workers));
  }

  rte_eth_conf conf{};
  device_->configure(info, conf);
  features_ = {.nic_driver = info.driver_name};
  check(rte_eth_dev_configure(device_->port(), settings.workers, settings.workers, &conf), settings,
        "configure");
}

void Port::start(const Settings& settings) {
  const uint16_t port = device_->port();
  const int node = rte_eth_dev_socket_id(port);
  if (!buffers_) buffers_.emplace(settings, node);

  uint16_t receive = kReceiveDescriptors;
  uint16_t transmit = kTransmitDescriptors;
  check(rte_eth_dev_adjust_nb_rx_tx_desc(port, &receive, &transmit), settings,
        "size the queues of");
  for (unsigned i = 0; i < settings.workers; ++i) {
    check(rte_eth_rx_queue_setup(port, i, receive, node, nullptr, buffers_->get()), settings,
          "set up a receive queue of");
    check(rte_eth_tx_queue_setup(port, i, transmit, node, nullptr), settings,
          "set up a transmit queue of");
  }
  device_->fill_receive_queues(buffers_->get());
  check(rte_eth_dev_start(port), settings, "start");
}

void Port::close() {
  if (!device_) return;
  rte_eth_dev_info info{};
  const bool known = rte_eth_dev_info_get(device_->port(), &info) == 0;
  device_->before_stop();
  rte_eth_dev_stop(device_->port());
  rte_eth_dev_close(device_->port());
  if (known) rte_dev_remove(info.device);
  device_.reset();
}

Queue Port::queue(unsigned index) const {
  return {.port = device_->port(),
          .index = static_cast<uint16_t>(index),
          .buffers = buffers_->get(),
          .descriptor = device_->descriptor(index),
          .mac = device_->mac(),
          .mtu = features_.mtu,
          .checksum = features_.checksum_offload ? UdpChecksum::device : UdpChecksum::software,
          .max_segments = features_.max_segments,
          .needs_arming = features_.interrupts && features_.driver == Driver::pci,
          .rss = features_.predicted_rss};
}

void Port::report(base::MetricSink& sink) const {
  sink.gauge("link_up", "1 if the device's link is up.", {}, device_->link_is_up());
  const auto flag = [](bool on) { return on ? "on" : "off"; };
  sink.gauge("device_info", "Always 1. Its labels say what is in force on the device.",
             {{"driver", name_of(features_.driver)},
              {"nic_driver", features_.nic_driver},
              {"xdp", features_.xdp_mode()},
              {"zero_copy", flag(features_.zero_copy)},
              {"rss", features_.rss_mode()},
              {"checksum_offload", flag(features_.checksum_offload)},
              {"segmentation_offload", flag(features_.max_segments > 1)},
              {"interrupts", flag(features_.interrupts)}},
             1);
  sink.gauge("free_buffers", "Packet buffers that are not in use.", {},
             rte_mempool_avail_count(buffers_->get()));

  // The af_xdp driver fills in figures for every queue, though there is room for only 16.
  struct {
    rte_eth_stats stats;
    uint64_t overflow[kMaxWorkers];
  } padded{};
  const rte_eth_stats& stats = padded.stats;
  if (rte_eth_stats_get(device_->port(), &padded.stats) != 0) return;

  const auto both = [&](std::string_view name, std::string_view help, uint64_t in, uint64_t out) {
    sink.counter(name, help, {{"direction", "receive"}}, in);
    sink.counter(name, help, {{"direction", "transmit"}}, out);
  };
  both("device_frames_total", "Frames received and sent by the device.", stats.ipackets,
       stats.opackets);
  both("device_bytes_total", "Bytes received and sent by the device.", stats.ibytes, stats.obytes);
  both("device_errors_total", "The device's receive and transmit errors.", stats.ierrors,
       stats.oerrors);
  constexpr std::string_view kHelp = "Frames that the device dropped before a worker saw them.";
  // What the af_xdp driver calls missed is what the kernel had no buffer for.
  const uint64_t unbuffered = features_.driver == Driver::af_xdp ? stats.imissed : 0;
  sink.counter("device_dropped_frames_total", kHelp, {{"reason", "queue_full"}},
               stats.imissed - unbuffered + device_->missed_frames());
  sink.counter("device_dropped_frames_total", kHelp, {{"reason", "no_buffer"}},
               stats.rx_nombuf + unbuffered);
}

}  // namespace quicedge::dataplane

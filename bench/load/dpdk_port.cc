#include <rte_bus_vdev.h>
#include <rte_ethdev.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>

#include <thread>

#include "base/handle.h"
#include "bench/load/frame_port.h"
#include "dataplane/checkup/checkup.h"
#include "dataplane/device/eal.h"
#include "dataplane/device/port.h"

namespace quicedge::bench {
namespace {

using namespace std::chrono_literals;

void copy_into(rte_mbuf* buffer, wire::Bytes frame) {
  std::ranges::copy(frame, rte_pktmbuf_mtod(buffer, uint8_t*));
}

class DpdkPort : public FramePort {
 public:
  wire::MacAddress mac() const override { return queue_.mac; }

  std::span<const wire::Bytes> receive() override {
    rte_pktmbuf_free_bulk(received_.data(), held_);
    held_ = rte_eth_rx_burst(queue_.port, queue_.index, received_.data(), kBatch);
    for (size_t i = 0; i < held_; ++i) {
      frames_[i] = {rte_pktmbuf_mtod(received_[i], const uint8_t*), received_[i]->data_len};
    }
    return std::span(frames_).first(held_);
  }

  void wait(base::Instant /*until*/) override { std::this_thread::yield(); }
  void enter_thread() override { rte_thread_register(); }  // for a cache of buffers

 protected:
  // `fill` puts a frame's bytes in an empty buffer.
  size_t transmit(std::span<const wire::Bytes> frames, auto fill) {
    std::array<rte_mbuf*, kBatch> buffers;
    if (rte_pktmbuf_alloc_bulk(queue_.buffers, buffers.data(), frames.size()) != 0) return 0;
    for (size_t i = 0; i < frames.size(); ++i) {
      fill(buffers[i], frames[i]);
      buffers[i]->pkt_len = buffers[i]->data_len = frames[i].size();
    }
    const size_t sent = rte_eth_tx_burst(queue_.port, queue_.index, buffers.data(), frames.size());
    rte_pktmbuf_free_bulk(buffers.data() + sent, frames.size() - sent);
    return sent;
  }

  void await_link(const std::string& device) const {
    for (int attempts = 1000; attempts > 0; --attempts) {
      rte_eth_link link{};
      if (rte_eth_link_get_nowait(queue_.port, &link) == 0 && link.link_status != 0) return;
      std::this_thread::sleep_for(10ms);
    }
    throw std::runtime_error("the link of " + device + " did not come up");
  }

  dataplane::Queue queue_;

 private:
  size_t held_ = 0;
  std::array<rte_mbuf*, kBatch> received_{};
  std::array<wire::Bytes, kBatch> frames_;
};

class PciPort final : public DpdkPort {
 public:
  PciPort(std::shared_ptr<dataplane::Port> port, const std::string& address, unsigned index)
      : port_(std::move(port)) {
    queue_ = port_->queue(index);
    await_link(address);
  }

  size_t send(std::span<const wire::Bytes> frames) override { return transmit(frames, copy_into); }

 private:
  std::shared_ptr<dataplane::Port> port_;
};

class MemifPort : public DpdkPort {
 protected:
  MemifPort(const dataplane::Settings& settings, const std::string& more_arguments) {
    dataplane::start_eal(settings, {"--single-file-segments"});  // which zero-copy needs
    queue_.buffers = buffers_.emplace(settings, SOCKET_ID_ANY).get();
    queue_.mac = {2, 0, 0, 0, 0, 1};
    const std::string arguments =
        "role=client,socket-abstract=no,socket=" + settings.device + more_arguments;
    const rte_eth_conf plain{};
    if (rte_vdev_init(kName, arguments.c_str()) != 0 ||
        rte_eth_dev_get_port_by_name(kName, &queue_.port) != 0 ||
        rte_eth_dev_configure(queue_.port, 1, 1, &plain) != 0 ||
        rte_eth_rx_queue_setup(queue_.port, 0, 0, 0, nullptr, queue_.buffers) != 0 ||
        rte_eth_tx_queue_setup(queue_.port, 0, 0, 0, nullptr) != 0 ||
        rte_eth_dev_start(queue_.port) != 0) {
      throw std::runtime_error("no memif server answers at " + settings.device);
    }
    await_link(settings.device);
    rte_mbuf_ext_refcnt_set(&borrowed_, 1);
  }

  // Has the buffer point to the frame, in place of a copy.
  void lend(rte_mbuf* buffer, wire::Bytes frame) {
    rte_mbuf_ext_refcnt_set(&borrowed_, rte_mbuf_ext_refcnt_read(&borrowed_) + 1);
    rte_pktmbuf_attach_extbuf(buffer, const_cast<uint8_t*>(frame.data()), 0, frame.size(),
                              &borrowed_);
  }

 private:
  static constexpr const char* kName = "net_memif0";

  std::optional<dataplane::BufferPool> buffers_;
  rte_mbuf_ext_shared_info borrowed_{};
};

// The driver copies each frame to the ring at once.
class CopyingMemifPort final : public MemifPort {
 public:
  explicit CopyingMemifPort(const std::string& path)
      : MemifPort({.driver = dataplane::Driver::memif, .device = path}, "") {}

  size_t send(std::span<const wire::Bytes> frames) override {
    return transmit(frames, [this](rte_mbuf* buffer, wire::Bytes frame) { lend(buffer, frame); });
  }
};

// The server reads each frame from DPDK's memory here. A copy of each costs about half of what a
// Retry packet does, so with one the generator could not send twice what the server answers.
class ZeroCopyMemifPort final : public MemifPort {
 public:
  // Three workers' buffers: a share for each ring, and one to spare.
  explicit ZeroCopyMemifPort(const std::string& path)
      : MemifPort({.driver = dataplane::Driver::memif, .device = path, .workers = 3},
                  ",rsize=13,zero-copy=yes") {}

  void expect_repeats(wire::Bytes block) override {
    // The same pages again if it can, since the server has mapped them.
    if (block.size() > block_.size())
      shared_.reset(static_cast<uint8_t*>(rte_malloc(nullptr, block.size(), 0)));
    if (!shared_) throw std::runtime_error("too many distinct datagrams for deep rings");
    std::ranges::copy(block, shared_.get());
    block_ = block;
  }

  size_t send(std::span<const wire::Bytes> frames) override {
    return transmit(frames, [this](rte_mbuf* buffer, wire::Bytes frame) {
      const size_t offset =
          reinterpret_cast<uintptr_t>(frame.data()) - reinterpret_cast<uintptr_t>(block_.data());
      if (offset >= block_.size()) return copy_into(buffer, frame);
      lend(buffer, {shared_.get() + offset, frame.size()});
    });
  }

 private:
  wire::Bytes block_;
  base::Handle<uint8_t, rte_free> shared_;  // its copy
};

}  // namespace

std::unique_ptr<FramePort> open_memif(const std::string& path) {
  return std::make_unique<CopyingMemifPort>(path);
}

std::unique_ptr<FramePort> open_deep_memif(const std::string& path) {
  return std::make_unique<ZeroCopyMemifPort>(path);
}

Queues open_pci(const std::string& address, unsigned count) {
  const dataplane::Settings settings{.driver = dataplane::Driver::pci,
                                     .device = address,
                                     .workers = count,
                                     .idle = dataplane::Idle::spin,
                                     .segmentation_offload = false};
  for (const dataplane::Finding& finding : dataplane::examine(settings)) {
    if (finding.level == dataplane::Finding::Level::failure) {
      throw std::runtime_error(finding.sentence());
    }
  }
  const auto port = std::make_shared<dataplane::Port>(settings);
  Queues queues;
  for (unsigned i = 0; i < count; ++i)
    queues.push_back(std::make_unique<PciPort>(port, address, i));
  return queues;
}

}  // namespace quicedge::bench

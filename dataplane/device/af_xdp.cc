// AF_XDP sockets on an interface's queues, fed by our own XDP program.
#include <bpf/libbpf.h>
#include <fmt/format.h>
#include <rte_mbuf.h>
#include <xdp/xsk.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

#include <thread>

#include "dataplane/device/error.h"
#include "dataplane/device/shared_device.h"
#include "dataplane/device/sizes.h"
#include "dataplane/device/xdp_program.h"

namespace quicedge::dataplane {
namespace {

class XdpDevice;
XdpDevice* open_device = nullptr;

class XdpDevice final : public SharedDevice {
 public:
  explicit XdpDevice(const Settings& settings)
      : SharedDevice(settings), program_(settings, interface_.index()) {
    libbpf_set_print(nullptr);
    for (const auto& [address, port] : settings.endpoints()) {
      program_.claim({address, answers_for(address) ? uint16_t{0} : port});
    }
    // The default busy_budget stays: with none, an empty receive may block for a second.
    create_virtual_port("net_af_xdp0",
                        fmt::format("iface={},queue_count={}", settings.device, settings.workers),
                        settings);
    open_device = this;
  }
  ~XdpDevice() override { open_device = nullptr; }

  void adjust(xsk_socket_config& config) const {
    config.rx_size = kKernelBacklog;
    config.libxdp_flags |= XSK_LIBXDP_FLAGS__INHIBIT_PROG_LOAD;
    if (!program_.is_native()) config.bind_flags |= XDP_COPY;
  }

  int adopt(uint32_t queue, int socket) {
    queue_sockets_.push_back(socket);
    return program_.add_socket(queue, socket);
  }

  void add_fill_ring(xsk_ring_prod* ring, const void* memory) {
    fill_rings_.emplace_back(ring, reinterpret_cast<uintptr_t>(memory));
  }

  // Tops up the driver's initial buffers. It replaces each one that it uses, so the count holds.
  void fill_receive_queues(rte_mempool* buffers) override {
    for (const auto& [ring, memory] : fill_rings_) {
      std::vector<rte_mbuf*> more(kKernelBacklog - XSK_RING_CONS__DEFAULT_NUM_DESCS);
      uint32_t index = 0;
      if (rte_pktmbuf_alloc_bulk(buffers, more.data(), more.size()) != 0 ||
          xsk_ring_prod__reserve(ring, more.size(), &index) == 0) {
        throw DeviceError("There are too few packet buffers for the AF_XDP queues.");
      }
      for (const rte_mbuf* buffer : more) {
        *xsk_ring_prod__fill_addr(ring, index++) =
            reinterpret_cast<uintptr_t>(buffer) - buffers->header_size - memory;
      }
      xsk_ring_prod__submit(ring, more.size());
    }
  }

  uint64_t missed_frames() override {
    uint64_t missed = 0;
    for (const int socket : queue_sockets_) {
      xdp_statistics statistics{};
      socklen_t size = sizeof statistics;
      getsockopt(socket, SOL_XDP, XDP_STATISTICS, &statistics, &size);
      missed += statistics.rx_ring_full;
    }
    return missed;
  }

 private:
  XdpProgram program_;
  std::vector<std::pair<xsk_ring_prod*, uintptr_t>> fill_rings_;  // each with its UMEM's start
};

}  // namespace

std::unique_ptr<Device> open_af_xdp(const Settings& settings) {
  return std::make_unique<XdpDevice>(settings);
}

}  // namespace quicedge::dataplane

// The driver's rings hold 10 ms of a flood, and a worker can lose its core for longer than that.
extern "C" int __wrap_xsk_umem__create(xsk_umem** memory, void* start, __u64 size,
                                       xsk_ring_prod* fill, xsk_ring_cons* completion,
                                       const xsk_umem_config* wanted) {
  using namespace quicedge::dataplane;
  xsk_umem_config config = *wanted;
  config.fill_size = 2 * kKernelBacklog;  // the kernel reports consumed entries late
  const int error = xsk_umem__create(memory, start, size, fill, completion, &config);
  if (error == 0) open_device->add_fill_ring(fill, start);
#ifdef __SANITIZE_ADDRESS__
  // Debian 12's driver miscounts the users of these 80 bytes, and so does not free them on closing.
  if (error == 0) __lsan_ignore_object(*memory);
#endif
  return error;
}

// By default the driver attaches an XDP program that survives a crash and keeps taking the
// interface's frames. So create its sockets without one, and register them with our program.
extern "C" int __wrap_xsk_socket__create(xsk_socket** socket, const char* interface, uint32_t queue,
                                         xsk_umem* memory, xsk_ring_cons* receive,
                                         xsk_ring_prod* transmit, const xsk_socket_config* wanted) {
  using quicedge::dataplane::open_device;
  xsk_socket_config config = *wanted;
  open_device->adjust(config);
  // The kernel frees a queue some time after the process that had it has ended.
  for (int attempts = 200;; --attempts) {
    const int error =
        xsk_socket__create(socket, interface, queue, memory, receive, transmit, &config);
    if (error == 0) return open_device->adopt(queue, xsk_socket__fd(*socket));
    if (error != -EBUSY || attempts == 0) return error;
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

// On closing, the driver would detach whatever program the interface has.
extern "C" int __wrap_bpf_xdp_detach(int, uint32_t, const bpf_xdp_attach_opts*) {
  return 0;
}

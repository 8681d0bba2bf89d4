// AF_XDP sockets on an interface's queues, fed by our own XDP program.
#include <bpf/libbpf.h>
#include <fmt/format.h>
#include <xdp/xsk.h>

#include <thread>

#include "dataplane/device/shared_device.h"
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
    config.libxdp_flags |= XSK_LIBXDP_FLAGS__INHIBIT_PROG_LOAD;
    if (!program_.is_native()) config.bind_flags |= XDP_COPY;
  }

  int adopt(uint32_t queue, int socket) {
    queue_sockets_.push_back(socket);
    return program_.add_socket(queue, socket);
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
};

}  // namespace

std::unique_ptr<Device> open_af_xdp(const Settings& settings) {
  return std::make_unique<XdpDevice>(settings);
}

}  // namespace quicedge::dataplane

// Left to itself the driver attaches a program in a way that outlives a crash, and goes on taking
// the interface's frames. So it creates its sockets without one, and they join ours.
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

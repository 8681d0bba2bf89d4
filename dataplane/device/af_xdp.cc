// AF_XDP sockets on an interface's queues, fed by our own XDP program.
#include <arpa/inet.h>
#include <bpf/libbpf.h>
#include <fmt/format.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <rte_mbuf.h>
#include <xdp/xsk.h>

#include <thread>

#include "base/handle.h"
#include "base/log.h"
#include "dataplane/device/error.h"
#include "dataplane/device/shared_device.h"
#include "dataplane/device/sizes.h"
#include "dataplane/device/xdp_program.h"

namespace quicedge::dataplane {
namespace {

class XdpDevice;
XdpDevice* open_device = nullptr;

// The kernel frees a queue some time after the process that had it has closed it.
int retry_while_busy(auto attempt) {
  for (int attempts = 400;; --attempts) {
    const int error = attempt();
    if (error != -EBUSY || attempts == 0) return error;
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

class XdpDevice final : public SharedDevice {
 public:
  XdpDevice(const Settings& settings, Inheritance* inheritance)
      : SharedDevice(settings, inheritance), program_(settings, interface_.index(), inheritance) {
    if (inheritance != nullptr) open_interim_sockets(settings);
    libbpf_set_print(nullptr);
    if (!program_.is_native()) {
      base::log_warning("XDP runs in generic mode on {}, which is several times slower: {}",
                        settings.device, program_.why_generic());
    }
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

  void describe(Features& features) const override {
    SharedDevice::describe(features);
    features.xdp = program_.is_native() ? Features::Xdp::native : Features::Xdp::generic;
    xdp_options options{};
    socklen_t size = sizeof options;
    getsockopt(queue_sockets_.front(), SOL_XDP, XDP_OPTIONS, &options, &size);
    features.zero_copy = (options.flags & XDP_OPTIONS_ZEROCOPY) != 0;
    if (const auto rss = features.rss ? interface_.rss() : std::nullopt) {
      features.predicted_rss = Rss::of(*rss, queue_sockets_.size());
    }
  }

  void adjust(xsk_socket_config& config) const {
    config.rx_size = kKernelBacklog;
    config.libxdp_flags |= XSK_LIBXDP_FLAGS__INHIBIT_PROG_LOAD;
    if (!program_.is_native()) config.bind_flags |= XDP_COPY;
  }

  void delete_sockets() { owned_sockets_.clear(); }

  int adopt(uint32_t queue, xsk_socket* owned) {
    const int socket = xsk_socket__fd(owned_sockets_.emplace_back(owned).get());
    queue_sockets_.push_back(socket);
    return interim_sockets_.empty() ? program_.add_socket(queue, socket) : 0;
  }

  // A queue takes one socket. So in an upgrade all but the bind is done ahead, with privileges.
  bool defer_bind(const sockaddr_xdp& address) {
    if (!interim_sockets_.empty()) addresses_.push_back(address);
    return !interim_sockets_.empty();
  }

  std::map<std::string, int> descriptors() const override {
    auto all = SharedDevice::descriptors();
    all[name_of_xdp_link(interface_.index(), program_.is_native())] = program_.link();
    return all;
  }

  void set_receiving(bool receiving) override {
    for (const base::Descriptor& socket : interim_sockets_) set_filter(socket.get(), receiving);
    for (uint32_t queue = 0; interim_sockets_.empty() && queue < queue_sockets_.size(); ++queue) {
      if (receiving) {
        program_.add_socket(queue, queue_sockets_[queue]);
      } else {
        program_.remove_socket(queue);
      }
    }
  }

  // The kernel records a frame's queue as its number plus one, and picks the socket by that.
  int interim_socket(unsigned queue) const override {
    if (interim_sockets_.empty()) return -1;
    return interim_sockets_[(queue + 1) % interim_sockets_.size()].get();
  }

  void take_over_queues() override {
    for (uint32_t queue = 0; queue < addresses_.size(); ++queue) {
      const int socket = queue_sockets_[queue];
      const auto* address = reinterpret_cast<const sockaddr*>(&addresses_[queue]);
      int error = retry_while_busy(
          [&] { return bind(socket, address, sizeof(sockaddr_xdp)) == 0 ? 0 : -errno; });
      if (error == 0) error = program_.add_socket(queue, socket);
      if (error != 0) {
        throw DeviceError(
            fmt::format("Cannot take over AF_XDP queue {} ({}).", queue, std::strerror(-error)));
      }
    }
    program_.replace_inherited();
  }

  void close_interim_sockets() override { interim_sockets_.clear(); }

  void release(const wire::Endpoint& endpoint, bool address_too) override {
    SharedDevice::release(endpoint, address_too);
    if (endpoint.port != 0) program_.release(endpoint);
    if (address_too) program_.release({endpoint.address, 0});
  }

  void add_memory(xsk_umem* umem, xsk_ring_prod* ring, const void* memory) {
    memories_.emplace_back(umem);
    fill_rings_.emplace_back(ring, reinterpret_cast<uintptr_t>(memory));
  }

  // Tops up the driver's initial buffers. It replaces each one that it uses, so the count holds.
  // In zero-copy mode the host's frames need these buffers too, so there are more than our receive
  // ring can hold: when that is full, the kernel drops our frames and reuses their buffers.
  void fill_receive_queues(rte_mempool* buffers) override {
    for (const auto& [ring, memory] : fill_rings_) {
      std::vector<rte_mbuf*> more(kKernelBacklog + kReceiveDescriptors -
                                  XSK_RING_CONS__DEFAULT_NUM_DESCS);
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
  // Packet sockets, which get the frames that an XDP program without sockets passes to the kernel.
  void open_interim_sockets(const Settings& settings) {
    const sockaddr_ll address{.sll_family = AF_PACKET,
                              .sll_protocol = htons(ETH_P_ALL),
                              .sll_ifindex = static_cast<int>(interface_.index())};
    const int fanout = (getpid() & 0xffff) | PACKET_FANOUT_QM << 16;
    while (interim_sockets_.size() < settings.workers) {
      const int socket =
          interim_sockets_.emplace_back(::socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)).get();
      set_filter(socket, /*receiving=*/false);
      enlarge_buffer(socket, SO_SNDBUFFORCE, SO_SNDBUF);
      enlarge_buffer(socket, SO_RCVBUFFORCE, SO_RCVBUF);
      if (bind(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
          setsockopt(socket, SOL_PACKET, PACKET_FANOUT, &fanout, sizeof fanout) != 0) {
        throw_dpdk_error(settings, "open a packet socket on", errno);
      }
    }
  }

  XdpProgram program_;
  std::vector<base::Handle<xsk_umem, xsk_umem__delete>> memories_;
  std::vector<base::Handle<xsk_socket, xsk_socket__delete>> owned_sockets_;
  std::vector<base::Descriptor> interim_sockets_;
  std::vector<sockaddr_xdp> addresses_;                           // of the binds that are deferred
  std::vector<std::pair<xsk_ring_prod*, uintptr_t>> fill_rings_;  // each with its UMEM's start
};

}  // namespace

std::unique_ptr<Device> open_af_xdp(const Settings& settings, Inheritance* inheritance) {
  return std::make_unique<XdpDevice>(settings, inheritance);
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
  if (error == 0) open_device->add_memory(*memory, fill, start);
  return error;
}

// XdpDevice deletes it. Debian 12's driver miscounts its users, and would leave the queue bound.
extern "C" int __wrap_xsk_umem__delete(xsk_umem*) {
  return 0;
}

// By default the driver attaches an XDP program that survives a crash and keeps taking the
// interface's frames. So create its sockets without one, and register them with our program.
extern "C" int __wrap_xsk_socket__create(xsk_socket** socket, const char* interface, uint32_t queue,
                                         xsk_umem* memory, xsk_ring_cons* receive,
                                         xsk_ring_prod* transmit, const xsk_socket_config* wanted) {
  using quicedge::dataplane::open_device;
  xsk_socket_config config = *wanted;
  open_device->adjust(config);
  const int error = quicedge::dataplane::retry_while_busy([&] {
    return xsk_socket__create(socket, interface, queue, memory, receive, transmit, &config);
  });
  return error != 0 ? error : open_device->adopt(queue, *socket);
}

// On closing, the driver frees all queues along with the first, and so would leave the others'
// sockets bound. They all go now, while their rings are still there.
extern "C" void __wrap_xsk_socket__delete(xsk_socket*) {
  using quicedge::dataplane::open_device;
  if (open_device != nullptr) open_device->delete_sockets();
}

extern "C" int __wrap_bind(int socket, const sockaddr* address, socklen_t size) {
  const bool deferred =
      address->sa_family == AF_XDP &&
      quicedge::dataplane::open_device->defer_bind(*reinterpret_cast<const sockaddr_xdp*>(address));
  return deferred ? 0 : bind(socket, address, size);
}

// On closing, the driver would detach whatever program the interface has.
extern "C" int __wrap_bpf_xdp_detach(int, uint32_t, const bpf_xdp_attach_opts*) {
  return 0;
}

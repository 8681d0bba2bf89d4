// Rings in memory shared with another process, such as VPP. We are the server.
#include <fmt/format.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <filesystem>
#include <mutex>

#include "base/descriptor.h"
#include "dataplane/device/device.h"
#include "dataplane/device/error.h"

struct rte_eth_dev;
extern "C" void memif_free_regions(rte_eth_dev*);

namespace quicedge::dataplane {
namespace {

std::mutex barrier_mutex;
std::function<void()> barrier;

// A crash leaves the socket's file behind, and the driver would fail to bind.
void remove_stale_socket(const std::string& path) {
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0) return;
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  // A different socket type from the server's, so a live server never sees this connection.
  const base::Descriptor probe(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  const bool stale =
      S_ISSOCK(status.st_mode) &&
      connect(probe.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0 &&
      errno == ECONNREFUSED;
  if (!stale || unlink(path.c_str()) != 0) {
    throw DeviceError(fmt::format(
        "{} is in use; stop the program that is using it, or choose another path for the socket.",
        path));
  }
}

class MemifDevice final : public Device {
 public:
  MemifDevice(const Settings& settings, const Inheritance* inheritance) {
    const bool abstract = settings.device.starts_with('@');
    const std::string name =
        abstract ? settings.device.substr(1) : std::filesystem::absolute(settings.device).string();
    if (!abstract) remove_stale_socket(name);
    create_virtual_port(
        "net_memif0",
        fmt::format("role=server,socket-abstract={},socket={},mac={}", abstract ? "yes" : "no",
                    name, wire::to_string(derive_mac(settings, inheritance))),
        settings);
  }

  void set_barrier(const std::function<void()>& wait) override {
    const std::lock_guard lock(barrier_mutex);
    barrier = wait;
  }
};

}  // namespace

std::unique_ptr<Device> open_memif(const Settings& settings, Inheritance* inheritance) {
  return std::make_unique<MemifDevice>(settings, inheritance);
}

}  // namespace quicedge::dataplane

// When the peer leaves, DPDK's interrupt thread marks the port disconnected and unmaps the rings at
// once, though a worker may be in the middle of a burst.
extern "C" void __wrap_memif_free_regions(rte_eth_dev* device) {
  using namespace quicedge::dataplane;
  if (const std::lock_guard lock(barrier_mutex); barrier) barrier();
  memif_free_regions(device);
}

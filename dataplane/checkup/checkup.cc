#include <linux/capability.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "dataplane/checkup/examination.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

// Rings and buffers that the kernel or a NIC writes into are locked, once for each AF_XDP queue.
bool may_lock_memory(const Settings& settings) {
  const rlim_t times = settings.driver == Driver::af_xdp ? settings.workers : 1;
  rlimit limit{};
  return has_capability(CAP_IPC_LOCK) || (getrlimit(RLIMIT_MEMLOCK, &limit) == 0 &&
                                          limit.rlim_cur >> 20 >= times * dpdk_mebibytes(settings));
}

std::vector<std::string_view> missing_capabilities(const Settings& settings) {
  const Driver driver = settings.driver;
  const bool xdp = driver == Driver::af_xdp;
  const bool shared = xdp || driver == Driver::af_packet || shared_interface(settings);
  const bool binds_low_port = std::ranges::any_of(settings.listeners, [](const auto& listener) {
    return listener.port < 1024 && host_owns(listener.address);
  });

  std::vector<std::string_view> missing;
  const auto need = [&](bool needed, int capability, std::string_view name) {
    if (needed && !has_capability(capability)) missing.push_back(name);
  };
  need(xdp || driver == Driver::tap, CAP_NET_ADMIN, "CAP_NET_ADMIN");
  need(shared, CAP_NET_RAW, "CAP_NET_RAW");
  need(shared && binds_low_port, CAP_NET_BIND_SERVICE, "CAP_NET_BIND_SERVICE");
  need(xdp && !has_capability(CAP_SYS_ADMIN), CAP_BPF, "CAP_BPF");
  need(xdp && !has_capability(CAP_SYS_ADMIN), CAP_PERFMON, "CAP_PERFMON");
  need((shared || driver == Driver::pci) && !may_lock_memory(settings), CAP_IPC_LOCK,
       "CAP_IPC_LOCK");
  return missing;
}

void examine_privileges(Examination& exam) {
  const std::string_view driver = name_of(exam.settings.driver);
  const std::vector<std::string_view> missing = missing_capabilities(exam.settings);
  if (missing.empty())
    return exam.pass("privileges", fmt::format("This process may use the {} driver", driver));
  exam.fail(
      "privileges",
      fmt::format("The {} driver needs {}, which this process lacks", driver,
                  fmt::join(missing, ", ")),
      geteuid() == 0 ? "grant the capabilities to its container or service" : "run it with `sudo`");
}

void examine_cores(Examination& exam) {
  const Settings& settings = exam.settings;
  const std::vector<unsigned> available = available_cores();
  for (const unsigned core : settings.cores) {
    // A core isolated with isolcpus is not in the default affinity mask, but can still be used.
    if (!std::ranges::binary_search(available, core) &&
        !exam.exists(fmt::format("sys/devices/system/cpu/cpu{}/topology", core))) {
      return exam.fail("cores", fmt::format("This machine has no core {}", core),
                       fmt::format("choose cores among {}", fmt::join(available, ", ")));
    }
  }
  if (settings.cores.empty() && settings.workers > available.size()) {
    return exam.warn("cores",
                     fmt::format("There are more workers ({}) than available cores ({})",
                                 settings.workers, available.size()),
                     fmt::format("set workers = {}", available.size()));
  }
  exam.pass("cores", "There is a core for each worker");
}

void examine_memif(Examination& exam) {
  const std::string& device = exam.settings.device;
  if (device.starts_with('@')) return exam.pass("device", "An abstract socket needs no file");
  const std::string directory = std::filesystem::absolute(device).parent_path();
  if (eaccess(directory.c_str(), R_OK | W_OK | X_OK) == 0)
    return exam.pass("device", fmt::format("The socket can be created in {}", directory));
  exam.fail("device", fmt::format("The memif socket cannot be created in {}", directory),
            fmt::format("run `sudo install -d -o {} {}`", geteuid(), directory));
}

}  // namespace

bool has_capability(int capability) {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  return syscall(SYS_capget, &header, sets.data()) == 0 &&
         (sets[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability)) != 0;
}

std::vector<unsigned> available_cores() {
  cpu_set_t allowed{};
  sched_getaffinity(0, sizeof allowed, &allowed);
  std::vector<unsigned> available;
  for (unsigned core = 0; core < CPU_SETSIZE; ++core) {
    if (CPU_ISSET(core, &allowed)) available.push_back(core);
  }
  return available;
}

Findings examine(const Settings& settings, const Situation& situation) {
  Examination exam{situation, settings};
  examine_privileges(exam);
  switch (settings.driver) {
    case Driver::tap: examine_tap(exam); break;
    case Driver::af_packet:
    case Driver::af_xdp: examine_interface(exam); break;
    case Driver::memif: examine_memif(exam); break;
    case Driver::pci: examine_pci(exam); break;
  }
  examine_cores(exam);
  return std::move(exam.findings);
}

}  // namespace quicedge::dataplane

#include "dataplane/device/eal.h"

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <rte_timer.h>
#include <rte_version.h>
#include <sched.h>

#include <utility>

#include "base/log.h"
#include "dataplane/device/error.h"
#include "dataplane/device/pci_slot.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

bool takes_vmbus_devices = false;

ssize_t write_to_log(void* /*cookie*/, const char* text, size_t size) {
  std::string_view line(text, size);
  while (line.ends_with('\n')) line.remove_suffix(1);
  base::log(base::LogLevel::debug, "dpdk: {}", line);
  return static_cast<ssize_t>(size);
}

// Undoes the process-wide side effects of rte_eal_init().
class EalSideEffectGuard {
 public:
  explicit EalSideEffectGuard(FILE* log)
      : stderr_(std::exchange(stderr, log)) {  // fatal errors go there
    sched_getaffinity(0, sizeof cores_, &cores_);
    if (const char* value = getenv(kRuntimeDirectory)) runtime_directory_ = value;
    setenv(kRuntimeDirectory, "/dev/null", 1);  // or it leaves empty directories behind
  }
  EalSideEffectGuard(const EalSideEffectGuard&) = delete;
  EalSideEffectGuard& operator=(const EalSideEffectGuard&) = delete;
  ~EalSideEffectGuard() {
    stderr = stderr_;
    sched_setaffinity(0, sizeof cores_, &cores_);  // it pins the calling thread
    unsetenv(kRuntimeDirectory);
    if (runtime_directory_) setenv(kRuntimeDirectory, runtime_directory_->c_str(), 1);
  }

 private:
  static constexpr const char* kRuntimeDirectory = "RUNTIME_DIRECTORY";

  FILE* stderr_;
  cpu_set_t cores_{};
  std::optional<std::string> runtime_directory_;
};

// The EAL takes its first huge pages from its own core's NUMA node, and panics if that has none.
unsigned core_for_eal(const Settings& settings) {
  unsigned chosen = sched_getcpu();
  if (settings.driver != Driver::pci) return chosen;
  cpu_set_t before{};
  sched_getaffinity(0, sizeof before, &before);
  const PciSlot slot(settings.device);
  for (const unsigned core : slot.cores_of(slot.memory_node())) {
    cpu_set_t only{};
    CPU_SET(core, &only);
    if (sched_setaffinity(0, sizeof only, &only) != 0) continue;
    chosen = core;
    break;
  }
  sched_setaffinity(0, sizeof before, &before);
  return chosen;
}

std::vector<std::string> eal_arguments(const Settings& settings) {
  // The workers are threads of our own, so DPDK needs only the one that calls it.
  std::vector<std::string> arguments = {"quicedge", "--no-telemetry",
                                        fmt::format("--lcores=0@{}", core_for_eal(settings))};
  if (settings.driver == Driver::pci) {
    arguments.insert(arguments.end(), {"--in-memory", "-a", settings.device});
    // A reset allocates queues, and by then we may no longer look up a new page's physical address.
    if (PciSlot(settings.device).bypasses_iommu()) {
      arguments.insert(arguments.end(), {"-m", std::to_string(dpdk_mebibytes(settings))});
    }
  } else {
    arguments.insert(arguments.end(), {"--no-huge", "--no-shconf", "--no-pci", "--iova-mode=va",
                                       "-m", std::to_string(dpdk_mebibytes(settings))});
  }
  return arguments;
}

}  // namespace

std::string dpdk_version() {
  return rte_version();
}

void start_eal(const Settings& settings, const std::vector<std::string>& more_arguments) {
  static bool started = false;
  if (started) return;

  FILE* log = fopencookie(nullptr, "w", {.write = write_to_log});
  if (!log) throw_dpdk_error(settings, "start for", errno);
  setvbuf(log, nullptr, _IOLBF, 0);
  rte_openlog_stream(log);

  static std::vector<std::string> arguments;  // DPDK keeps pointers into them
  arguments = eal_arguments(settings);
  arguments.insert(arguments.end(), more_arguments.begin(), more_arguments.end());
  std::vector<char*> pointers(arguments.size() + 1);
  std::ranges::transform(arguments, pointers.begin(),
                         [](std::string& text) { return text.data(); });

  takes_vmbus_devices = settings.driver == Driver::pci;
  const EalSideEffectGuard guard(log);
  if (rte_eal_init(static_cast<int>(arguments.size()), pointers.data()) < 0)
    throw_dpdk_error(settings, "start for", rte_errno);
  if (settings.driver == Driver::pci) rte_timer_subsystem_init();
  started = true;
}

}  // namespace quicedge::dataplane

// Hyper-V's bus has no allow list, and would take the NICs that are meant for another DPDK program.
struct rte_vmbus_device;
extern "C" int rte_vmbus_map_device(rte_vmbus_device* device);
extern "C" int __wrap_rte_vmbus_map_device(rte_vmbus_device* device) {
  constexpr int kSkip = 1;
  return quicedge::dataplane::takes_vmbus_devices ? rte_vmbus_map_device(device) : kSkip;
}

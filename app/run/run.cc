#include "app/run/run.h"

#include "app/run/privileges.h"
#include "app/run/supervisor.h"
#include "base/log.h"
#include "engine/quic/library.h"

namespace quicedge::app {

Exit run(const std::string& file, bool upgrade) {
  fill_standard_descriptors();
  const Signals signals;
  base::start_log();
  auto config = signals.unblocked([&] { return load_config(file); });
  if (!config) return Exit::usage;
  base::set_log_level(config->process.log_level);
  if (engine::quic_library_is_outdated()) {
    base::log_warning(
        "this build uses {}, which has known faults; it is not for production. Run scripts/build "
        "again with access to Debian's archive.",
        engine::quic_library());
  }
  raise_resource_limits();
  Exit status{};
  {
    std::optional<Takeover> takeover;
    if (upgrade) signals.unblocked([&] { takeover.emplace(find_control_socket(*config)); });
    Supervisor supervisor(file, *config, signals, takeover ? &*takeover : nullptr);
    takeover.reset();
    config.reset();  // or its keys would stay in memory after a reload has replaced them
    status = supervisor.serve();
  }
  base::log_info("Stopped");
  return status;
}

}  // namespace quicedge::app

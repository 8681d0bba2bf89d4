// The one list of checks of a configuration against this machine, for `doctor` and `run`.
#pragma once

#include "app/config/config.h"
#include "dataplane/checkup/checkup.h"

namespace quicedge::app {

enum class Purpose : uint8_t { doctor, run };

// `running` means that a quicedge process is serving, and may hold the device and the ports.
dataplane::Findings examine(const config::Config& config, Purpose purpose, bool running);

// Throws the first failure as a std::runtime_error, and otherwise logs the warnings.
void require_fit_machine(const config::Config& config, bool upgrading);

}  // namespace quicedge::app

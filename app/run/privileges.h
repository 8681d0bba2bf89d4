#pragma once

#include <optional>
#include <string>

namespace quicedge::app {

// Switches to `user`, if given, and permanently drops every thread's capabilities. A process that
// stays root keeps CAP_DAC_OVERRIDE, so that a reload can read the same files as at startup.
// Throws with a message for the operator.
void drop_privileges(const std::optional<std::string>& user);

// Each backend connection takes a descriptor, and the usual soft limit is 1,024.
void raise_descriptor_limit();

}  // namespace quicedge::app

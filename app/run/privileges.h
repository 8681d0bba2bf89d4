#pragma once

#include <optional>
#include <string>

namespace quicedge::app {

// Switches to `user`, if given, and permanently drops every thread's capabilities. A process that
// stays root keeps CAP_DAC_OVERRIDE, so that a reload can read the same files as at startup.
// Throws with a message for the operator.
void drop_privileges(const std::optional<std::string>& user);

// Of descriptors, and of locked memory, which a device needs if it is opened without privileges.
void raise_resource_limits();

}  // namespace quicedge::app

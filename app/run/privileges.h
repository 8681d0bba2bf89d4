#pragma once

#include <optional>
#include <string>

namespace quicedge::app {

// Becomes `user`, if given, and takes every capability from every thread for good. A process that
// stays root keeps the one to open any file, so that a reload can read what the start could.
// Throws a sentence for the operator.
void drop_privileges(const std::optional<std::string>& user);

// Each backend connection takes a descriptor, and the usual soft limit is 1,024.
void raise_descriptor_limit();

}  // namespace quicedge::app

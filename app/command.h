// What all commands share. Each is a function from its options to an exit status; main.cc alone
// knows the command line.
#pragma once

#include "app/config/config.h"

namespace quicedge::app {

enum class Exit : uint8_t { done = 0, failed = 1, usage = 2 };

// Prints the file's errors and warnings on standard error.
std::optional<config::Config> load_config(const std::string& file,
                                          config::Scope scope = config::Scope::whole);

// Prints "quicedge: MESSAGE" on standard error.
void complain(std::string_view message);

// If one of them were closed, a socket or a file would get its number, and then our output.
void fill_standard_descriptors();

Exit check(const std::string& file);

}  // namespace quicedge::app

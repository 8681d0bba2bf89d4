#pragma once

#include <fmt/format.h>

#include "dataplane/checkup/checkup.h"
#include "dataplane/device/pci_slot.h"

namespace quicedge::dataplane {

// What the checks of examine() share.
struct Examination : Situation {
  const Settings& settings;
  Findings findings;

  void pass(std::string_view subject, std::string text) {
    findings.push_back({Finding::Level::ok, subject, std::move(text), {}});
  }
  void warn(std::string_view subject, std::string text, std::string fix) {
    findings.push_back({Finding::Level::warning, subject, std::move(text), std::move(fix)});
  }
  void fail(std::string_view subject, std::string text, std::string fix) {
    findings.push_back({Finding::Level::failure, subject, std::move(text), std::move(fix)});
  }

  bool exists(const std::filesystem::path& path) const {
    std::error_code ignored;
    return std::filesystem::exists(root / path, ignored);
  }
  // The first word of a file.
  template <typename T>
  T read(const std::filesystem::path& path, const T& otherwise) const {
    return read_word(root / path, otherwise);
  }
};

bool has_capability(int capability);
// Those that this process may run on by default.
std::vector<unsigned> available_cores();
// Whether its frames reach the kernel through other interfaces, out of an AF_XDP socket's reach.
bool has_members(const Interface& interface);
// How many queues it may have, if XDP is to run in its driver.
unsigned max_native_xdp_queues(const Interface& interface);

// For a device that the host uses too.
void examine_shared_addresses(Examination& exam, const Interface& interface);
void examine_public_address(Examination& exam, const wire::IpAddress& address);
void examine_interface(Examination& exam);
void examine_tap(Examination& exam);
void examine_pci(Examination& exam);

}  // namespace quicedge::dataplane

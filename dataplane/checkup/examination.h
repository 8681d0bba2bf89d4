#pragma once

#include <fmt/format.h>

#include <fstream>

#include "dataplane/checkup/checkup.h"

namespace quicedge::dataplane {

// What the checks of examine() share.
struct Examination {
  const Settings& settings;
  const std::filesystem::path& root;
  const bool running;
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
    T value{};
    return std::ifstream(root / path) >> value ? value : otherwise;
  }
};

void examine_interface(Examination& exam);
void examine_tap(Examination& exam);
void examine_pci(Examination& exam);

}  // namespace quicedge::dataplane

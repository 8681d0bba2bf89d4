#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace quicedge::app::config {

struct Problem {
  enum class Severity : uint8_t { error, warning };

  Severity severity = Severity::error;
  unsigned line = 0;  // zero: the file as a whole
  std::string key;    // "pool.web.servers", or empty
  std::string message;

  bool operator==(const Problem&) const = default;
};

// Collects a file's errors and warnings, so that all are reported at once.
class Problems {
 public:
  explicit Problems(std::string file) : file_(std::move(file)) {}

  void add(Problem problem);
  size_t errors() const { return errors_; }
  // "FILE:LINE: error: KEY: MESSAGE", in the order of the file, and safe to print on a terminal.
  std::vector<std::string> lines() const;

 private:
  std::string file_;
  std::vector<Problem> problems_;
  size_t errors_ = 0;
  size_t omitted_ = 0;
};

}  // namespace quicedge::app::config

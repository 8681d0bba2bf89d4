#include "app/config/problems.h"

#include <fmt/core.h>

#include <algorithm>

#include "app/config/text.h"

namespace quicedge::app::config {

void Problems::add(Problem problem) {
  constexpr size_t kMaxShown = 100;
  const bool is_error = problem.severity == Problem::Severity::error;
  if (std::ranges::find(problems_, problem) != problems_.end()) return;
  errors_ += is_error;
  // Warnings must not crowd out the errors.
  if ((is_error ? errors_ : problems_.size()) > kMaxShown) {
    ++omitted_;
  } else {
    problems_.push_back(std::move(problem));
  }
}

std::vector<std::string> Problems::lines() const {
  std::vector<Problem> sorted = problems_;
  std::ranges::stable_sort(sorted, {}, &Problem::line);
  std::vector<std::string> lines;
  lines.reserve(sorted.size() + 1);
  for (const Problem& problem : sorted) {
    lines.push_back(without_controls(
        fmt::format("{}:{}: {}: {}{}{}", file_, std::max(problem.line, 1U),
                    problem.severity == Problem::Severity::error ? "error" : "warning", problem.key,
                    problem.key.empty() ? "" : ": ", problem.message)));
  }
  if (omitted_ > 0) lines.push_back(fmt::format("{}: and {} more", file_, omitted_));
  return lines;
}

}  // namespace quicedge::app::config

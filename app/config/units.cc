#include "app/config/units.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <span>

#include "app/config/text.h"

namespace quicedge::app::config {
namespace {

struct Unit {
  std::string_view name;
  int64_t factor;
};

constexpr int64_t kSecond = 1'000'000'000;
constexpr int64_t kMinute = 60 * kSecond;
constexpr int64_t kHour = 60 * kMinute;
constexpr int64_t kDay = 24 * kHour;

// In both tables, the names that we print come first, from the largest down to one.
// clang-format off
constexpr Unit kTimeUnits[] = {
    {"d", kDay}, {"h", kHour}, {"m", kMinute}, {"s", kSecond}, {"ms", 1'000'000}, {"us", 1'000},
    {"ns", 1}, {"\u00b5s", 1'000}, {"sec", kSecond}, {"secs", kSecond}, {"second", kSecond},
    {"seconds", kSecond}, {"min", kMinute}, {"mins", kMinute}, {"minute", kMinute},
    {"minutes", kMinute}, {"hour", kHour}, {"hours", kHour}, {"day", kDay}, {"days", kDay}};
constexpr Unit kSizeUnits[] = {
    {"TiB", 1LL << 40}, {"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}, {"B", 1}, {"", 1},
    {"G", 1 << 30}, {"M", 1 << 20}, {"K", 1 << 10},
    {"TB", 1'000'000'000'000}, {"GB", 1'000'000'000}, {"MB", 1'000'000}, {"kB", 1'000}};
// clang-format on

// Takes a number and its unit off the front of `text`.
std::optional<double> take_quantity(std::string_view& text, std::span<const Unit> units) {
  double number = 0;
  const auto [end, error] =
      std::from_chars(text.begin(), text.end(), number, std::chars_format::fixed);
  if (error != std::errc{} || !std::isfinite(number) || number < 0) return std::nullopt;
  text = std::string_view(end, text.end());
  const size_t length = std::min(text.find_first_of("0123456789"), text.size());
  const std::string name = lower_case(trimmed(text.substr(0, length)));
  text.remove_prefix(length);
  for (const Unit& unit : units) {
    if (lower_case(unit.name) == name) return number * static_cast<double>(unit.factor);
  }
  return std::nullopt;
}

// Clamps instead of overflowing, so that a huge value fails the caller's range check.
int64_t saturate(double amount) {
  return std::llround(std::min(amount, 9e18));
}

std::string format(int64_t amount, std::span<const Unit> units) {
  const Unit& unit =
      *std::ranges::find_if(units, [&](const Unit& u) { return amount % u.factor == 0; });
  return std::to_string(amount / unit.factor) + std::string(unit.name);
}

}  // namespace

std::optional<base::Duration> parse_duration(std::string_view text) {
  if (text == "0") return base::Duration::zero();
  double total = 0;
  do {
    const auto part = take_quantity(text, kTimeUnits);
    if (!part) return std::nullopt;
    total += *part;
  } while (!text.empty());
  return base::Duration(saturate(total));
}

std::optional<size_t> parse_size(std::string_view text) {
  const auto bytes = take_quantity(text, kSizeUnits);
  if (!bytes || !text.empty()) return std::nullopt;
  return saturate(*bytes);
}

std::string format_duration(base::Duration duration) {
  return duration.count() == 0 ? "0s" : format(duration.count(), kTimeUnits);
}

std::string format_size(size_t bytes) {
  return bytes == 0 ? "0B" : format(static_cast<int64_t>(bytes), kSizeUnits);
}

}  // namespace quicedge::app::config

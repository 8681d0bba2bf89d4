#include "base/calendar.h"

#include <fmt/format.h>

namespace quicedge::base {

namespace chrono = std::chrono;

const Calendar::Second& Calendar::at(WallTime time) {
  const auto second = chrono::floor<chrono::seconds>(time);
  if (cached_ == second) return second_;
  cached_ = second;

  // Not gmtime_r(), which takes a lock.
  const auto midnight = chrono::floor<chrono::days>(second);
  const chrono::year_month_day date(midnight);
  const chrono::hh_mm_ss of_day(second - midnight);
  const int year = static_cast<int>(date.year());
  const auto month = static_cast<unsigned>(date.month());
  const auto day = static_cast<unsigned>(date.day());
  const auto month_name =
      std::string_view("JanFebMarAprMayJunJulAugSepOctNovDec").substr((month - 1) * 3, 3);
  const auto day_name = std::string_view("SunMonTueWedThuFriSat")
                            .substr(chrono::weekday(midnight).c_encoding() * 3, 3);
  const std::string clock = fmt::format("{:02}:{:02}:{:02}", of_day.hours().count(),
                                        of_day.minutes().count(), of_day.seconds().count());
  second_ = {fmt::format("{}, {:02} {} {} {} GMT", day_name, day, month_name, year, clock),
             fmt::format("{}-{:02}-{:02}T{}", year, month, day, clock),
             fmt::format("{:02}/{}/{}:{} +0000", day, month_name, year, clock)};
  return second_;
}

}  // namespace quicedge::base

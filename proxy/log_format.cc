#include "proxy/log_format.h"

#include <fmt/format.h>

#include "http/fields.h"

namespace quicedge::proxy {
namespace {

namespace chrono = std::chrono;

// `escape` comes before the two hex digits of a byte that could break out of a quoted string.
void add_escaped(std::string& out, std::string_view text, std::string_view escape) {
  const auto is_plain = [](char c) { return c >= ' ' && c <= '~' && c != '"' && c != '\\'; };
  while (true) {
    const size_t plain = std::ranges::find_if_not(text, is_plain) - text.begin();
    out += text.substr(0, plain);
    if (plain == text.size()) return;
    fmt::format_to(std::back_inserter(out), "{}{:02X}", escape, static_cast<uint8_t>(text[plain]));
    text.remove_prefix(plain + 1);
  }
}

std::string_view field_or_empty(const http::Request& request, std::string_view name) {
  const auto value = request.fields.find(name);
  return value ? *value : std::string_view();
}

void format_json(std::string& out, const http::Request& request, const Outcome& outcome,
                 std::string_view second, int64_t milliseconds) {
  const auto text = [&](std::string_view key, std::string_view value) {
    out.append(",\"").append(key).append(value.empty() ? "\":null" : "\":\"");
    add_escaped(out, value, "\\u00");
    if (!value.empty()) out += '"';
  };
  const auto to_out = std::back_inserter(out);
  const int64_t microseconds =
      chrono::duration_cast<chrono::microseconds>(outcome.duration).count();

  fmt::format_to(to_out, R"({{"time":"{}.{:03}Z")", second, milliseconds);
  text("client", request.client.to_string());
  text("version", wire::to_hex(request.version));
  text("sni", request.server_name);
  text("method", request.method);
  text("authority", request.authority);
  text("path", request.path);
  fmt::format_to(to_out,
                 R"(,"status":{},"bytes_received":{},"bytes_sent":{},"seconds":{}.{:06})"
                 R"(,"early_data":{},"tries":{})",
                 outcome.status, outcome.bytes_received, outcome.bytes_sent,
                 microseconds / 1'000'000, microseconds % 1'000'000, request.early_data,
                 outcome.tries);
  text("pool", outcome.pool);
  text("server", outcome.server);
  text("error", outcome.error);
  text("referer", field_or_empty(request, "referer"));
  text("user_agent", field_or_empty(request, "user-agent"));
  out += "}\n";
}

void format_combined(std::string& out, const http::Request& request, const Outcome& outcome,
                     std::string_view second) {
  const auto text = [&](std::string_view value, std::string_view after) {
    add_escaped(out, value.empty() ? "-" : value, "\\x");
    out += after;
  };
  const auto to_out = std::back_inserter(out);
  fmt::format_to(to_out, "{} - - [{}] \"", request.client.address.to_string(), second);
  text(request.method, " ");
  text(request.path, " HTTP/3.0\" ");
  fmt::format_to(to_out, "{} {} \"", outcome.status, outcome.bytes_sent);
  text(field_or_empty(request, "referer"), "\" \"");
  text(field_or_empty(request, "user-agent"), "\"\n");
}

}  // namespace

const Calendar::Second& Calendar::at(base::WallTime time) {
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

void format_log_line(std::string& out, AccessLogSettings::Format format,
                     const http::Request& request, const Outcome& outcome, base::WallTime time,
                     Calendar& calendar) {
  if (format == AccessLogSettings::Format::combined) {
    format_combined(out, request, outcome, calendar.at(time).combined);
    return;
  }
  const auto milliseconds = chrono::floor<chrono::milliseconds>(time.time_since_epoch());
  format_json(out, request, outcome, calendar.at(time).iso, milliseconds.count() % 1000);
}

}  // namespace quicedge::proxy

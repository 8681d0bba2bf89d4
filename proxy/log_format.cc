#include "proxy/log_format.h"

#include <fmt/format.h>

#include "http/fields.h"

namespace quicedge::proxy {
namespace {

std::string_view field_or_empty(const http::Request& request, std::string_view name) {
  const auto value = request.fields.find(name);
  return value ? *value : std::string_view();
}

void format_combined(std::string& out, const http::Request& request, const Outcome& outcome,
                     std::string_view second) {
  const auto text = [&](std::string_view value, std::string_view after) {
    base::append_escaped(out, value.empty() ? "-" : value, "\\x");
    out += after;
  };
  const auto to_out = std::back_inserter(out);
  fmt::format_to(to_out, "{} - - [{}] \"", request.client.address.to_string(), second);
  text(request.method, " ");
  text(request.path, " ");
  fmt::format_to(to_out, "{}\" {} {} \"", names_of(request.http_version).protocol, outcome.status,
                 outcome.bytes_sent);
  text(field_or_empty(request, "referer"), "\" \"");
  text(field_or_empty(request, "user-agent"), outcome.shares_request_id ? "\" \"" : "\"\n");
  if (outcome.shares_request_id) text(request.id_text(), "\"\n");
}

}  // namespace

void format_log_line(std::string& out, AccessLogSettings::Format format,
                     const http::Request& request, const Outcome& outcome, base::WallTime time,
                     base::Calendar& calendar) {
  if (format == AccessLogSettings::Format::combined) {
    format_combined(out, request, outcome, calendar.at(time).combined);
    return;
  }
  base::JsonLine line(out, time, calendar);
  line.text("client", request.client.to_string());
  describe_request(line, request, outcome);
  line.finish();
}

void describe_request(base::JsonLine& line, const http::Request& request, const Outcome& outcome) {
  line.text("version",
            request.http_version == http::Version::http3 ? wire::to_hex(request.version) : "");
  line.text("sni", request.server_name);
  line.text("method", request.method);
  line.text("authority", request.authority);
  line.text("path", request.path);
  line.number("status", outcome.status);
  line.number("bytes_received", outcome.bytes_received);
  line.number("bytes_sent", outcome.bytes_sent);
  line.seconds("seconds", outcome.duration);
  line.flag("early_data", request.early_data);
  line.number("tries", outcome.tries);
  line.text("pool", outcome.pool);
  line.text("server", outcome.server);
  line.text("error", outcome.error);
  line.text("referer", field_or_empty(request, "referer"));
  line.text("user_agent", field_or_empty(request, "user-agent"));
  line.text("protocol", names_of(request.http_version).protocol);
  line.text("route", outcome.route);
  line.text("request_id", request.id_text());
}

}  // namespace quicedge::proxy

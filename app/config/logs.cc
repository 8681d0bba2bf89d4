#include "app/config/logs.h"

#include <fmt/format.h>

namespace quicedge::app::config {

namespace {

std::string read_log_path(const Table& table, std::string_view example) {
  const Value where =
      table["path"].required(fmt::format(R"("{}", or "-" for the standard output)", example));
  if (where.is_string() && where.string() == "-") return "-";
  const auto path = where.path();
  if (!path) return "";
  std::error_code unknown;
  if (std::filesystem::is_directory(*path, unknown)) {
    where.error("this is a directory; name a file in it");
  } else if (!std::filesystem::exists(path->parent_path(), unknown) && !unknown) {
    where.error(fmt::format("there is no directory {}; create it", path->parent_path().string()));
  }
  return *path;
}

}  // namespace

std::optional<proxy::AccessLogSettings> read_access_log(const Table& root) {
  using Format = proxy::AccessLogSettings::Format;
  const Table table = root["access_log"].table();
  if (!table) return std::nullopt;
  proxy::AccessLogSettings log;
  assign(log.format,
         table["format"].choice<Format>({{"json", Format::json}, {"combined", Format::combined}}));
  log.path = read_log_path(table, "access.log");
  return log;
}

std::string read_connection_log(const Table& root) {
  const Table table = root["connection_log"].table();
  return table ? read_log_path(table, "connections.log") : "";
}

}  // namespace quicedge::app::config

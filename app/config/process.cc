#include "app/config/process.h"
#include <fmt/format.h>
#include <sys/un.h>

namespace quicedge::app::config {

ProcessSettings read_process(const Table& root) {
  using Level = base::LogLevel;
  const Table table = root["process"].table();
  ProcessSettings settings{.user = table["user"].string()};
  if (settings.user &&
      (settings.user->empty() || wire::printable(*settings.user) != *settings.user)) {
    table["user"].error(R"(invalid user name; use one such as "quicedge")");
  }
  assign(settings.drain_timeout, table["drain_timeout"].duration(base::Duration::zero()));
  assign(settings.upgrade_drain_timeout,
         table["upgrade_drain_timeout"].duration(base::Duration::zero()));
  assign(settings.control_socket, table["control_socket"].path());
  if (constexpr size_t kLongest = sizeof(sockaddr_un::sun_path) - 1;
      settings.control_socket.value_or("").size() > kLongest) {
    table["control_socket"].error(
        fmt::format("a socket's path has at most {} bytes; choose a shorter one", kLongest));
  }
  assign(settings.log_level, table["log_level"].choice<Level>({{"debug", Level::debug},
                                                               {"info", Level::info},
                                                               {"warning", Level::warning},
                                                               {"error", Level::error}}));
  return settings;
}

std::optional<wire::Endpoint> read_admin(const Table& root) {
  const Table admin = root["admin"].table();
  const Value address = admin["address"];
  if (admin) address.required(R"("127.0.0.1:9464")");
  return address.endpoint();
}

}  // namespace quicedge::app::config

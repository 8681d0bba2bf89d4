#include "app/config/dataplane.h"

#include <fmt/core.h>
#include <net/if.h>
#include <sched.h>
#include <sys/un.h>

#include "app/config/quic_pools.h"

namespace quicedge::app::config {
namespace {

using dataplane::Driver;
using dataplane::Idle;

// DPDK treats these as separators in its device arguments.
bool has_separator(std::string_view text) {
  return std::ranges::any_of(text, [](unsigned char c) {
    return c < ' ' || c == ',' || c == '=' || c == '[' || c == ']';
  });
}

std::string read_interface_name(const Value& value, const std::string& name) {
  if (name.empty() || name.size() >= IFNAMSIZ || has_separator(name) ||
      name.find_first_of(" /:%") != std::string::npos) {
    value.error(R"(invalid interface name; use up to 15 characters, such as "eth1")");
  }
  return name;
}

// In the form that sysfs uses. lspci leaves out the domain.
std::string read_pci_address(const Value& value, std::string address) {
  std::string shape;
  for (char& c : address) {
    c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
    shape += std::isxdigit(static_cast<unsigned char>(c)) ? '0' : c;
  }
  if (shape == "00:00.0") return "0000:" + address;
  if (shape != "0000:00:00.0" && shape != "00000:00:00.0")
    value.error(R"(invalid PCI address; use the format of `lspci -D`, such as "0000:3b:00.0")");
  return address;
}

std::string read_socket_name(const Value& value, const std::string& text) {
  std::string name = text.starts_with('@') ? text : value.path().value_or("").string();
  if (name == "@" || name.size() >= sizeof(sockaddr_un::sun_path) || has_separator(name)) {
    value.error(
        "invalid socket name; use a path of at most 107 bytes when made absolute, without , = [ ]");
  }
  return name;
}

std::string read_device(const Value& value, std::optional<Driver> driver) {
  const auto text = value.string();
  if (!text || !driver) return {};
  if (driver == Driver::pci) return read_pci_address(value, *text);
  if (driver == Driver::memif) return read_socket_name(value, *text);
  return read_interface_name(value, *text);
}

void read_workers(const Table& table, dataplane::Settings& settings) {
  const auto workers = table["workers"].integer<unsigned>(1, dataplane::kMaxWorkers);
  const Value cores = table["cores"];
  const std::vector<Value> items = cores.list();
  for (const Value& item : items) {
    const auto core = item.integer<unsigned>(0, CPU_SETSIZE - 1);
    if (!core) continue;
    if (std::ranges::find(settings.cores, *core) != settings.cores.end())
      item.error(fmt::format("core {} is listed twice; give each worker its own core", *core));
    settings.cores.push_back(*core);
  }
  settings.workers = cores ? items.size() : workers.value_or(1);

  if (cores && (items.empty() || items.size() > dataplane::kMaxWorkers)) {
    cores.error(fmt::format("there is one worker for each core; list 1 to {} cores",
                            dataplane::kMaxWorkers));
  } else if (workers && *workers != settings.workers) {
    table["workers"].error(
        fmt::format("cores sets the number of workers to {}; remove workers, or list {} cores",
                    items.size(), *workers));
  }
}

std::vector<wire::Endpoint> read_listeners(const Table& root) {
  const Value all = root["listener"].required(R"([[listener]] with address = "192.0.2.10:443")");
  const std::vector<Table> tables = all.tables();
  if (all && tables.empty())
    all.error("no client could connect; add a [[listener]] with an address");
  if (tables.size() > dataplane::kMaxListeners) {
    all.error(fmt::format("there are {} listeners; the maximum is {}", tables.size(),
                          dataplane::kMaxListeners));
  }

  std::vector<wire::Endpoint> listeners;
  for (const Table& table : tables) {
    const Value value = table["address"].required(R"("192.0.2.10:443")");
    const auto endpoint = value.endpoint();
    if (!endpoint) continue;
    if (!endpoint->address.can_be_a_peer()) {
      value.error(
          fmt::format("a listener cannot have a wildcard, loopback or multicast address such as "
                      "{}; use the address that clients send to",
                      endpoint->address.to_string()));
    } else if (std::ranges::find(listeners, *endpoint) != listeners.end()) {
      value.error(fmt::format("{} is listed twice; remove one", endpoint->to_string()));
    } else if (listeners.size() < dataplane::kMaxListeners) {
      listeners.push_back(*endpoint);
    }
  }
  return listeners;
}

}  // namespace

dataplane::Settings read_dataplane(const Table& root) {
  dataplane::Settings settings;
  const Table table = root["dataplane"].required("[dataplane] with a driver and a device").table();
  if (table) {
    table["driver"].required(R"("af_packet")");
    table["device"].required(R"("eth1")");
  }
  const auto driver = table["driver"].choice<Driver>({{"tap", Driver::tap},
                                                      {"af_packet", Driver::af_packet},
                                                      {"af_xdp", Driver::af_xdp},
                                                      {"pci", Driver::pci},
                                                      {"memif", Driver::memif}});
  assign(settings.driver, driver);
  settings.device = read_device(table["device"], driver);
  read_workers(table, settings);
  settings.idle = table["idle"]
                      .choice<Idle>({{"sleep", Idle::sleep}, {"spin", Idle::spin}})
                      .value_or(driver == Driver::pci ? Idle::spin : Idle::sleep);
  settings.mtu = table["mtu"].integer<unsigned>(dataplane::kMinMtu, dataplane::kMaxMtu);
  assign(settings.segmentation_offload, table["segmentation_offload"].boolean());
  settings.listeners = read_listeners(root);
  read_passthrough_addresses(table, settings);
  return settings;
}

}  // namespace quicedge::app::config

#pragma once

#include <map>
#include <string>
#include "base/descriptor.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// What a process tells of its device to the one that is to replace it.
struct Inheritance {
  Driver driver{};
  std::string device;
  wire::MacAddress mac{};
  // Kernel objects that only one process can create, by name.
  std::map<std::string, base::Descriptor> descriptors;

  bool is_of(const Settings& settings) const {
    return driver == settings.driver && device == settings.device;
  }
  // Whether the old process must close the device before the new one can open it.
  bool excludes(const Settings& settings) const {
    return is_of(settings) && (driver == Driver::memif || driver == Driver::pci);
  }

  // Empty if there is none.
  base::Descriptor take(const std::string& name) {
    auto node = descriptors.extract(name);
    return node ? std::move(node.mapped()) : base::Descriptor();
  }
};

}  // namespace quicedge::dataplane

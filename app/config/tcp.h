// The keys of [[listener]] that concern TCP.
#pragma once

#include "app/config/config.h"
#include "app/config/reader.h"

namespace quicedge::app::config {

// Needs the listeners, their access lists, the pools and the admin address.
void read_tcp_ports(const Table& root, Config& config);

}  // namespace quicedge::app::config

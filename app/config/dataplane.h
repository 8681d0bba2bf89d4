#pragma once

#include "app/config/reader.h"
#include "dataplane/settings.h"

namespace quicedge::app::config {

// [dataplane] and [[listener]]
dataplane::Settings read_dataplane(const Table& root);

}  // namespace quicedge::app::config

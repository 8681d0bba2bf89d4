#pragma once

#include "app/config/reader.h"
#include "negotiation/settings.h"

namespace quicedge::app::config {

// [versions]
negotiation::VersionSets read_versions(const Table& root);

}  // namespace quicedge::app::config

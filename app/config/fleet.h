// The keys of [cluster] and [[listener]] by which instances work together.
#pragma once

#include "app/config/config.h"

namespace quicedge::app::config {

// `config` has all that [dataplane], the routes and the rest of [cluster] say.
void read_fleet(const Table& root, Config& config);

}  // namespace quicedge::app::config

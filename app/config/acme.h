// [acme], and each [[certificate]] with acme = true.
#pragma once

#include "app/acme/settings.h"
#include "app/config/reader.h"
#include "engine/settings.h"

namespace quicedge::app::config {

// Adds the certificate to those that are wanted, and returns its placeholder. Null if it is wrong.
std::shared_ptr<const crypto::Certificate> want_certificate(const Table& certificate,
                                                            const std::vector<std::string>& hosts,
                                                            acme::Settings& settings);

void read_acme(const Table& root, std::span<const engine::TcpPortSettings> ports,
               acme::Settings& settings);

}  // namespace quicedge::app::config

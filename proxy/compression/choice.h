// Which responses are compressed, and what that does to their headers.
#pragma once

#include "balancer/route.h"
#include "http/exchange.h"

namespace quicedge::proxy {

// The coding for this response, if any. Wherever another request could have got another answer, it
// adds Vary.
std::optional<balancer::Coding> choose_coding(const balancer::Compression& settings,
                                              const http::Request& request, unsigned status,
                                              http::Fields& fields);
// Changes the headers to those of the compressed response.
void describe_coding(balancer::Coding coding, http::Fields& fields);

}  // namespace quicedge::proxy

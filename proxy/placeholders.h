// Fills in a route's templates. What a client wrote cannot change the structure of the result.
#pragma once

#include "balancer/template.h"
#include "http/exchange.h"

namespace quicedge::proxy {

// `request` has passed http::validate_request(), or is being refused.

// A header's value. Control characters and bytes outside ASCII are percent-encoded.
std::string format_header(const balancer::Template& format, const http::Request& request);
// A URL, in which {path} and {query} come from `target`. Each value is percent-encoded as its place
// requires, and none can make a relative URL lead to another host.
std::string format_location(const balancer::Template& format, const http::Request& request,
                            std::string_view target);

}  // namespace quicedge::proxy

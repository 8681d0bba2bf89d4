// The rules for a request that hold in every HTTP version (RFC 9110).
#pragma once

#include <optional>

#include "http/exchange.h"

namespace quicedge::http {

// The status that refuses a malformed (RFC 9114 §4.1.2) or unsupported request, or zero. Nothing
// that a client wrote reaches a backend without passing this check.
unsigned validate_request(const Request& request);
// The member for a pseudo-header of this name, or null.
std::string* pseudo_header(Request& request, std::string_view name);
// For a header or a trailer.
bool is_well_formed(const Field& field);

// These take only requests that are valid.
std::optional<uint64_t> declared_length(const Request& request);
// Only for the methods that it applies to (RFC 9110 §7.6.2).
std::optional<uint64_t> max_forwards(const Request& request);
// RFC 9110 §9.2.2.
bool is_idempotent(std::string_view method);
// Such a request is not sent on until it is known whether it has a body.
bool seldom_has_body(std::string_view method);

}  // namespace quicedge::http

#pragma once

#include "app/config/access_lists.h"
#include "balancer/route.h"

namespace quicedge::app::config {

// The keys that a [[route]] and [route_defaults] have in common, but for the access lists.
inline constexpr std::array kRuleKeys = {"request_headers", "response_headers", "rate_limit",
                                         "max_body",        "compress",         "error_pages"};

// What the table does not set is as in `rules`. Header rules and error pages add to those.
balancer::Rules read_rules(const Table& table, AccessReader& access, balancer::Rules rules = {});
// In lower case.
std::optional<std::string> read_header_name(const Value& where, std::string_view written);
// Text for a header, with placeholders.
std::optional<balancer::Template> read_template(const Value& value);

}  // namespace quicedge::app::config

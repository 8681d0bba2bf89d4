// The syntax of fields, and which of them a proxy must not pass on.
#pragma once

#include "http/exchange.h"

namespace quicedge::http {

// RFC 9110 §5.6.2.
bool is_token(std::string_view text);
// A token in lower case (RFC 9114 §4.2).
bool is_field_name(std::string_view text);
// RFC 9110 §5.5: no control character but the tab.
bool is_field_value(std::string_view text);
bool equal_ignoring_case(std::string_view a, std::string_view b);
// Whether a comma-separated list has this token, in any letter case.
bool lists(std::string_view list, std::string_view token);
// Without the spaces and tabs at its ends.
std::string_view trimmed(std::string_view text);
// Removes the text before the first separator, and that separator. Returns the text, trimmed.
std::string_view take_item(std::string_view& list, char separator);
// Digits alone, as in a Content-Length.
std::optional<uint64_t> parse_number(std::string_view text);

// Names below are in lower case.

// Whether a field describes one connection, not the message (RFC 9110 §7.6.1).
bool is_hop_by_hop(std::string_view name);

// Removes the hop-by-hop fields, those that Connection names included.
void remove_hop_by_hop(Fields& fields);

}  // namespace quicedge::http

#include "http/fields.h"

#include <algorithm>
#include <array>

namespace quicedge::http {
namespace {

constexpr auto kTokenCharacters = [] {
  std::array<bool, 256> table{};
  for (const char c : std::string_view("!#$%&'*+-.^_`|~0123456789")) table[c] = true;
  for (char c = 'a'; c <= 'z'; ++c) table[c] = table[c - 'a' + 'A'] = true;
  return table;
}();

char to_lower(char c) {
  return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
}

bool lists(std::string_view list, std::string_view token) {
  while (!list.empty()) {
    const size_t end = std::min(list.find_first_of(", \t"), list.size());
    if (equal_ignoring_case(list.substr(0, end), token)) return true;
    list.remove_prefix(std::min(end + 1, list.size()));
  }
  return false;
}

}  // namespace

bool is_token(std::string_view text) {
  return !text.empty() &&
         std::ranges::all_of(text, [](unsigned char c) { return kTokenCharacters[c]; });
}

bool is_field_value(std::string_view text) {
  return std::ranges::all_of(text,
                             [](unsigned char c) { return (c >= ' ' && c != 0x7f) || c == '\t'; });
}

bool equal_ignoring_case(std::string_view a, std::string_view b) {
  return std::ranges::equal(a, b, {}, to_lower, to_lower);
}

bool is_hop_by_hop(std::string_view name) {
  return name == "connection" || name == "keep-alive" || name == "transfer-encoding" ||
         name == "te" || name == "upgrade" || name == "proxy-connection" ||
         name == "proxy-authenticate" || name == "proxy-authorization" || name == "http2-settings";
}

const std::string* find_field(const Fields& fields, std::string_view name) {
  for (const Field& field : fields) {
    if (field.name == name) return &field.value;
  }
  return nullptr;
}

void remove_hop_by_hop(Fields& fields) {
  using namespace std::string_view_literals;
  std::string named;
  for (const Field& field : fields) {
    if (field.name == "connection"sv && field.value != "keep-alive"sv) named += field.value + ",";
  }
  std::erase_if(fields, [&](const Field& field) {
    return is_hop_by_hop(field.name) || lists(named, field.name);
  });
}

}  // namespace quicedge::http

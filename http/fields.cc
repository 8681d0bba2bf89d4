#include "http/fields.h"

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>

namespace quicedge::http {
namespace {

enum CharacterClass : uint8_t { kToken = 1, kName = 2 };

constexpr auto kClasses = [] {
  std::array<uint8_t, 256> table{};
  for (const char c : std::string_view("!#$%&'*+-.^_`|~0123456789")) table[c] = kToken | kName;
  for (char c = 'a'; c <= 'z'; ++c) {
    table[c] = kToken | kName;
    table[c - 'a' + 'A'] = kToken;
  }
  return table;
}();

bool consists_of(std::string_view text, CharacterClass wanted) {
  uint8_t common = text.empty() ? 0 : wanted;
  for (const uint8_t c : text) common &= kClasses[c];
  return common != 0;
}

char to_lower(char c) {
  return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
}

}  // namespace

bool is_token(std::string_view text) {
  return consists_of(text, kToken);
}

bool is_field_name(std::string_view text) {
  return consists_of(text, kName);
}

bool is_field_value(std::string_view text) {
  using Vector [[gnu::vector_size(16)]] = uint8_t;
  const auto is_forbidden = [](auto c) { return ((c < ' ') & (c != '\t')) | (c == 0x7f); };
  for (Vector block; text.size() >= sizeof block; text.remove_prefix(sizeof block)) {
    std::memcpy(&block, text.data(), sizeof block);
    const auto found = std::bit_cast<std::array<uint64_t, 2>>(is_forbidden(block));
    if ((found[0] | found[1]) != 0) return false;
  }
  return std::ranges::none_of(text, [&](uint8_t c) { return is_forbidden(c); });
}

bool equal_ignoring_case(std::string_view a, std::string_view b) {
  return std::ranges::equal(a, b, {}, to_lower, to_lower);
}

bool lists(std::string_view list, std::string_view token) {
  while (!list.empty()) {
    const size_t end = std::min(list.find_first_of(", \t"), list.size());
    if (equal_ignoring_case(list.substr(0, end), token)) return true;
    list.remove_prefix(std::min(end + 1, list.size()));
  }
  return false;
}

std::string_view trimmed(std::string_view text) {
  const auto is_blank = [](char c) { return c == ' ' || c == '\t'; };
  while (!text.empty() && is_blank(text.front())) text.remove_prefix(1);
  while (!text.empty() && is_blank(text.back())) text.remove_suffix(1);
  return text;
}

std::string_view take_item(std::string_view& list, char separator) {
  const std::string_view item = list.substr(0, list.find(separator));
  list.remove_prefix(std::min(item.size() + 1, list.size()));
  return trimmed(item);
}

std::optional<uint64_t> parse_number(std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc{} || end != text.end() || number > INT64_MAX) return std::nullopt;
  return number;
}

bool is_hop_by_hop(std::string_view name) {
  return name == "connection" || name == "keep-alive" || name == "transfer-encoding" ||
         name == "te" || name == "upgrade" || name == "proxy-connection" ||
         name == "proxy-authenticate" || name == "proxy-authorization" || name == "http2-settings";
}

void remove_hop_by_hop(Fields& fields) {
  std::string named;
  for (const Field field : fields) {
    if (field.name == "connection" && field.value != "keep-alive") named.append(field.value) += ',';
  }
  fields.remove_if(
      [&](const Field& field) { return is_hop_by_hop(field.name) || lists(named, field.name); });
}

}  // namespace quicedge::http

#include "app/config/reader.h"

#include <fmt/core.h>
#include <idn2.h>

#include <charconv>
#include <memory>

#include <unistd.h>
#include <cstring>
#include "app/config/access.h"
#include "app/config/document.h"
#include "app/config/text.h"
#include "app/config/units.h"

namespace quicedge::app::config {
namespace {

using Kind = Node::Kind;

std::string describe(const Node& node) {
  switch (node.kind) {
    case Kind::string: return in_quotes(node.text);
    case Kind::date: return "a date";
    case Kind::list: return "a list";
    case Kind::table: return "a table";
    default: return node.text;
  }
}

std::optional<std::string> to_ascii(const std::string& name) {
  if (std::ranges::all_of(name, [](uint8_t c) { return c < 0x80; })) return lower_case(name);
  char* ascii = nullptr;
  const int status = idn2_to_ascii_8z(name.c_str(), &ascii, IDN2_NFC_INPUT | IDN2_NONTRANSITIONAL);
  const std::unique_ptr<char, void (*)(void*)> owner(ascii, idn2_free);
  if (status != IDN2_OK || name.find('\0') != std::string::npos) return std::nullopt;
  return ascii;
}

// RFC 1035 §2.3.4, and the underscore that real names have.
bool is_host_name(std::string_view name) {
  size_t label = 0;
  for (const uint8_t c : name) {
    if (c == '.' ? label == 0 : !std::isalnum(c) && c != '-' && c != '_') return false;
    label = c == '.' ? 0 : label + 1;
    if (label > 63) return false;
  }
  return label > 0 && name.size() <= 253;
}

}  // namespace

Value::operator bool() const {
  return node_->kind != Kind::absent;
}

bool Value::is_string() const {
  return node_->kind == Kind::string;
}

bool Value::is_table() const {
  return node_->kind == Kind::table;
}

bool Value::is_false() const {
  return lower_case(trimmed(node_->text)) == "false";
}

unsigned Value::line() const {
  return node_->line;
}

Value Value::required(std::string_view example) const {
  if (*this) return *this;
  const bool is_section =
      example.starts_with("[" + node_->key) || example.starts_with("[[" + node_->key);
  node_->missing = fmt::format("missing; add {}{}", is_section ? "" : node_->key + " = ", example);
  return *this;
}

void Value::error(std::string_view message) const {
  document_->report({Problem::Severity::error, line(), node_->name(), std::string(message)});
}

void Value::warn(std::string_view message) const {
  document_->report({Problem::Severity::warning, line(), node_->name(), std::string(message)});
}

std::nullopt_t Value::expected(std::string_view wanted) const {
  if (*this) error(fmt::format("{} is invalid; expected {}", describe(*node_), wanted));
  return std::nullopt;
}

std::optional<std::string> Value::string() const {
  if (!is_string()) return expected("a quoted string");
  return node_->text;
}

std::optional<bool> Value::boolean() const {
  const std::string text = lower_case(trimmed(node_->text));
  if (text != "true" && text != "false") return expected("true or false");
  return text == "true";
}

std::optional<int64_t> Value::integer_in_range(int64_t min, int64_t max) const {
  const std::string_view text = trimmed(node_->text);
  int64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error == std::errc{} && end == text.end() && number >= min && number <= max) return number;
  return expected(max == INT64_MAX ? fmt::format("an integer, {} or more", min)
                                   : fmt::format("an integer from {} to {}", min, max));
}

std::optional<size_t> Value::index_in(std::span<const std::string> names) const {
  std::vector<std::string> quoted;
  for (const std::string& name : names) {
    if (lower_case(trimmed(node_->text)) == lower_case(name)) return quoted.size();
    quoted.push_back(in_quotes(name));
  }
  return expected(alternatives(quoted));
}

std::optional<base::Duration> Value::duration(base::Duration min, base::Duration max) const {
  const auto duration = parse_duration(trimmed(node_->text));
  if (!duration) return expected(R"(a duration with a unit, such as "500ms", "30s" or "2h")");
  if (*duration >= min && *duration <= max) return duration;
  return expected(
      fmt::format(R"(a duration from "{}" to "{}")", format_duration(min), format_duration(max)));
}

std::optional<size_t> Value::size(size_t min, size_t max) const {
  const auto bytes = node_->kind == Kind::real ? std::nullopt : parse_size(trimmed(node_->text));
  if (!bytes) return expected(R"(a number of bytes, or a size such as "16KiB" or "64MiB")");
  if (*bytes >= min && *bytes <= max) return bytes;
  return expected(fmt::format(R"(a size from "{}" to "{}")", format_size(min), format_size(max)));
}

std::optional<std::filesystem::path> Value::path() const {
  if (!is_string() || node_->text.empty() || node_->text.find('\0') != std::string::npos) {
    return expected("a quoted path");
  }
  return document_->directory() / node_->text;
}

const std::filesystem::path& Value::folder() const {
  return document_->directory();
}

std::optional<std::string> Value::file_text(size_t limit) const {
  const auto where = path();
  if (!where) return std::nullopt;
  TextFile file = read_text(*where, limit);
  document_->files.push_back(*where);
  if (file.error.empty()) return std::move(file.text);
  error(fmt::format("cannot read {}: {}; {}", where->string(), file.error,
                    file.error == std::strerror(EACCES)
                        ? advice_on_access(*where, geteuid())
                        : "give the path of a readable text file (relative paths start at this "
                          "file's directory)"));
  return std::nullopt;
}

std::optional<wire::IpAddress> Value::address() const {
  if (const auto address = wire::IpAddress::parse(trimmed(node_->text))) return address;
  return expected(R"(an IP address, such as "192.0.2.1" or "2001:db8::1")");
}

std::optional<wire::Endpoint> Value::endpoint() const {
  const auto endpoint = wire::Endpoint::parse(trimmed(node_->text));
  if (endpoint && endpoint->port != 0) return endpoint;
  return expected(R"(an IP address and a port, such as "192.0.2.1:443" or "[2001:db8::1]:443")");
}

std::optional<wire::Version> Value::version() const {
  auto version = wire::parse_version(trimmed(node_->text));
  if (!version && node_->integer > 0 && node_->integer <= UINT32_MAX) {
    version = static_cast<wire::Version>(node_->integer);
  }
  if (version && wire::find_version(*version) != nullptr) return version;
  std::vector<std::string> names;
  names.reserve(wire::kVersions.size());
  for (const wire::VersionSpec& spec : wire::kVersions) names.push_back(in_quotes(spec.name));
  return expected("a supported QUIC version: " + alternatives(names));
}

std::optional<std::string> Value::host() const {
  const std::string_view text = trimmed(node_->text);
  if (text == "*") return "*";
  const std::string wildcard = text.starts_with("*.") ? "*." : "";
  auto name = to_ascii(std::string(text.substr(wildcard.size())));
  if (name && name->ends_with('.')) name->pop_back();
  if (is_string() && name && is_host_name(*name)) return wildcard + *name;
  return expected(
      R"(a host name with no scheme or port, such as "example.com" or "*.example.com")");
}

std::vector<Value> Value::list() const {
  if (node_->kind != Kind::list) return *this ? std::vector{*this} : std::vector<Value>{};
  std::vector<Value> items;
  items.reserve(node_->children.size());
  for (Node* item : node_->children) items.emplace_back(*document_, *item);
  return items;
}

Table Value::table() const {
  if (!is_table()) expected(fmt::format("a table, [{}]", node_->name()));
  return {*document_, *node_};
}

std::vector<Table> Value::tables() const {
  std::vector<Table> tables;
  for (const Value& item : list()) {
    if (item.is_table()) {
      tables.push_back(item.table());
    } else {
      item.expected(fmt::format("a table, [[{}]]", node_->name()));
    }
  }
  return tables;
}

Table::operator bool() const {
  return node_->kind == Kind::table;
}

Value Table::operator[](std::string_view key) const {
  if (node_->kind == Kind::list) ignore_rest();
  if (std::ranges::find(node_->known_keys, key) == node_->known_keys.end()) {
    node_->known_keys.emplace_back(key);
  }
  const auto found = std::ranges::find(node_->children, key, &Node::key);
  Node& node = found != node_->children.end() ? **found : document_->add_node(*node_, key, line());
  node.visited = true;
  return {*document_, node};
}

std::vector<std::pair<std::string, Value>> Table::entries() const {
  std::vector<std::pair<std::string, Value>> entries;
  if (!*this) return entries;
  ignore_rest();
  for (Node* child : node_->children) entries.emplace_back(child->key, Value(*document_, *child));
  return entries;
}

std::vector<std::string> Table::keys() const {
  std::vector<std::string> keys(node_->children.size());
  std::ranges::transform(node_->children, keys.begin(), &Node::key);
  return keys;
}

void Table::ignore_rest() const {
  for (Node* child : node_->children) child->visited = true;
}

}  // namespace quicedge::app::config

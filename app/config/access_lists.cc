#include "app/config/access_lists.h"

#include <fmt/core.h>

#include "http/fields.h"

namespace quicedge::app::config {
namespace {

constexpr size_t kMaxListFile = size_t{64} << 20;
constexpr std::string_view kExamples =
    R"(write one such as "192.0.2.0/24", "2001:db8::/32" or "all")";

bool add_prefix(std::string_view text, std::vector<wire::Prefix>& prefixes) {
  if (lower_case(text) == "all")
    return add_prefix("0.0.0.0/0", prefixes) && add_prefix("::/0", prefixes);
  const auto prefix = wire::Prefix::parse(text);
  if (prefix) prefixes.push_back(*prefix);
  return prefix.has_value();
}

}  // namespace

std::vector<wire::Prefix> read_prefix_list(const Value& list) {
  std::vector<wire::Prefix> prefixes;
  for (const Value& item : list.list()) {
    const auto text = item.string();
    if (!text || add_prefix(trimmed(*text), prefixes)) continue;
    item.error(fmt::format("{} is not an address or a prefix; {}", in_quotes(*text), kExamples));
  }
  return prefixes;
}

wire::AccessList::Sets read_prefixes(const Value& list) {
  const std::vector<wire::Prefix> prefixes = read_prefix_list(list);
  if (prefixes.empty()) return {};
  return {std::make_shared<wire::PrefixSet>(prefixes)};
}

std::optional<wire::Endpoint> listener_address(const Table& listener) {
  const Value address = listener["address"];
  return address.is_string() ? wire::Endpoint::parse(trimmed(*address.string())) : std::nullopt;
}

wire::AccessList AccessReader::read(const Table& table, wire::AccessList access) {
  const Value allow = table["allow"];
  const Value allow_file = table["allow_file"];
  if (allow || allow_file) {
    access.allow = read_sets(allow, allow_file);
    if (allow.list().empty() && allow_file.list().empty()) {
      (allow ? allow : allow_file)
          .error(R"(this would let nobody in; list a prefix, or write "all")");
    }
  }
  const Value deny = table["deny"];
  const Value deny_file = table["deny_file"];
  if (deny || deny_file) access.deny = read_sets(deny, deny_file);
  return access;
}

wire::AccessList::Sets AccessReader::read_sets(const Value& list, const Value& files) {
  wire::AccessList::Sets sets = read_prefixes(list);
  for (const Value& file : files.list()) {
    if (auto set = read_file(file)) sets.push_back(std::move(set));
  }
  return sets;
}

// One prefix on each line. "#" and ";" begin comments, as in the published block lists.
std::shared_ptr<const wire::PrefixSet> AccessReader::read_file(const Value& file) {
  const auto path = file.path();
  if (!path) return nullptr;
  const auto [known, is_new] = files_.try_emplace(*path);
  const auto text = is_new ? file.file_text(kMaxListFile) : std::nullopt;
  if (!text) return known->second;

  std::vector<wire::Prefix> prefixes;
  std::string_view rest = *text;
  for (unsigned number = 1; !rest.empty(); ++number) {
    std::string_view line = http::take_item(rest, '\n');
    line = trimmed(line.substr(0, line.find_first_of("#;")));
    if (line.empty() || add_prefix(line, prefixes)) continue;
    file.error(fmt::format("line {} of this file, {}, is not an address or a prefix; {}", number,
                           in_quotes(line), kExamples));
    return nullptr;
  }
  if (prefixes.empty()) file.warn("this file lists no prefix, so it matches no client; check it");
  return known->second = std::make_shared<wire::PrefixSet>(prefixes);
}

std::vector<std::pair<wire::Endpoint, wire::AccessList>> read_listener_access(const Table& root) {
  std::vector<std::pair<wire::Endpoint, wire::AccessList>> lists;
  AccessReader reader;
  for (const Value& item : root["listener"].list()) {
    if (!item.is_table()) continue;
    wire::AccessList access = reader.read(item.table());
    const auto endpoint = listener_address(item.table());
    if (endpoint && !access.is_open()) lists.emplace_back(*endpoint, std::move(access));
  }
  return lists;
}

}  // namespace quicedge::app::config

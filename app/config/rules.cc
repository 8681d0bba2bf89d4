#include "app/config/rules.h"

#include <fmt/core.h>

#include "http/fields.h"

namespace quicedge::app::config {
namespace {

using namespace std::chrono_literals;

constexpr size_t kMaxErrorPage = size_t{256} << 10;

std::optional<std::string> read_edited_name(const Value& where, std::string_view written) {
  auto name = read_header_name(where, written);
  if (!name || !(http::is_hop_by_hop(*name) || name == "content-length" || name == "early-data"))
    return name;
  where.error(fmt::format("{} is set by the proxy itself; remove it", in_quotes(written)));
  return std::nullopt;
}

std::optional<std::string> read_header_value(const Value& value) {
  const auto text = value.string();
  if (!text) return std::nullopt;
  if (http::is_field_value(*text)) return std::string(trimmed(*text));
  value.error("a header cannot hold a line break or other control character; remove it");
  return std::nullopt;
}

// Such as "$remote_addr" or "${host}" from nginx, or "%[src]" from HAProxy.
std::optional<std::string> find_variable(std::string_view text) {
  constexpr std::string_view kName = "abcdefghijklmnopqrstuvwxyz_";
  for (size_t at = 0; (at = text.find_first_of("$%", at)) != text.npos; ++at) {
    const std::string_view rest = text.substr(at);
    const size_t end = rest.starts_with("${")   ? rest.find('}') + 1
                       : rest.starts_with("%[") ? rest.find(']') + 1
                       : rest[0] == '$' ? std::min(rest.find_first_not_of(kName, 1), rest.size())
                                        : 0;
    if (end > 3) return std::string(rest.substr(0, end));
  }
  return std::nullopt;
}

void warn_of_variable(const Value& item, std::string_view text) {
  const auto variable = find_variable(text);
  if (!variable) return;
  const bool is_address = variable->find("remote_addr") != std::string::npos ||
                          variable->find("forwarded_for") != std::string::npos ||
                          variable == "%[src]";
  item.warn(fmt::format(
      "{} is sent as it is, since it is not one of our placeholders; {}", in_quotes(*variable),
      is_address
          ? R"(the client's address is already in X-Forwarded-For, and is "{client_ip}" in `format`)"
          : R"(write the value itself, or use `format` with a placeholder such as "{host}")"));
}

balancer::HeaderEdits read_edits(const Table& table, const balancer::HeaderEdits& defaults) {
  balancer::HeaderEdits edits;
  const auto for_each_value = [&](const Value& headers, auto take) {
    for (const auto& [key, value] : headers.table().entries()) {
      const auto name = read_edited_name(value, key);
      if (name && edits.affects(*name)) value.error("this header is set twice; keep one");
      for (const Value& item : value.list()) take(name.value_or(""), item);
    }
  };
  for_each_value(table["set"], [&](const std::string& name, const Value& item) {
    const auto text = read_header_value(item);
    if (text) warn_of_variable(item, *text);
    if (text) edits.set.emplace_back(name, *text);
  });
  for_each_value(table["format"], [&](const std::string& name, const Value& item) {
    if (auto format = read_template(item)) edits.format.emplace_back(name, std::move(*format));
  });
  for (const Value& item : table["remove"].list()) {
    const auto text = item.string();
    const auto name = text ? read_edited_name(item, *text) : std::nullopt;
    if (name == "host") item.error("every request needs a Host; set it instead");
    if (name) edits.remove.push_back(*name);
  }

  // A route's own rule for a header replaces the default's.
  const auto inherited = [own = edits](const auto& header) { return !own.affects(header.first); };
  std::ranges::copy_if(defaults.set, std::back_inserter(edits.set), inherited);
  std::ranges::copy_if(defaults.format, std::back_inserter(edits.format), inherited);
  std::ranges::copy(defaults.remove, std::back_inserter(edits.remove));
  return edits;
}

std::optional<balancer::RateLimit> read_rate_limit(const Value& value) {
  constexpr int64_t kMaxRequests = 1'000'000;
  if (value.is_false()) return std::nullopt;
  const Table table = value.table();
  if (!table) return std::nullopt;
  balancer::RateLimit limit;
  assign(limit.requests, table["requests"].required("100").integer(1, kMaxRequests));
  assign(limit.per, table["per"].duration(1ms, 24h));
  // So that a whole burst, as a time, stays far from overflow.
  const int64_t most =
      std::min<int64_t>(kMaxRequests, limit.requests * (std::chrono::years(10) / limit.per));
  limit.burst = table["burst"].integer(1, most).value_or(limit.requests);
  return limit;
}

std::optional<balancer::Compression> read_compression(const Value& value) {
  using balancer::Coding;
  balancer::Compression compression;
  if (!value.is_table())
    return value.boolean().value_or(false) ? std::optional(compression) : std::nullopt;
  const Table table = value.table();
  assign(compression.min_size, table["min_size"].size());
  if (table["codings"]) compression.codings.clear();
  for (const Value& item : table["codings"].list()) {
    const auto coding = item.choice<Coding>({{"zstd", Coding::zstd},
                                             {"br", Coding::brotli},
                                             {"brotli", Coding::brotli},
                                             {"gzip", Coding::gzip}});
    if (coding) compression.codings.push_back(*coding);
  }
  if (table["types"]) compression.types.clear();
  for (const Value& item : table["types"].list()) {
    const std::string type = lower_case(trimmed(item.string().value_or("*")));
    if (type.find_first_of("/*") == type.npos || type.find_first_of(" ,;") != type.npos) {
      item.error(R"(this is not a media type; write one such as "text/html" or "text/*")");
    }
    compression.types.push_back(type == "*/*" ? "*" : type);
  }
  for (const char* key : {"codings", "types"}) {
    if (table[key] && table[key].list().empty())
      table[key].error("nothing would be compressed; write compress = false");
  }
  return compression;
}

std::string_view type_of_page(const std::filesystem::path& path) {
  const std::string extension = lower_case(path.extension().string());
  if (extension == ".json") return "application/json";
  return extension == ".txt" ? "text/plain; charset=utf-8" : "text/html; charset=utf-8";
}

void read_error_pages(const Table& table, balancer::Rules& rules) {
  for (const auto& [key, file] : table.entries()) {
    const uint64_t status = http::parse_number(key).value_or(0);
    if (status < 400 || status > 599)
      file.error(R"(a page is for a status from 400 to 599; write 404 = "404.html")");
    auto text = file.file_text();
    if (!text) continue;
    if (text->size() > kMaxErrorPage)
      file.error("a page can have at most 256 KiB; link to its images instead");
    rules.error_pages[status] = std::make_shared<balancer::ErrorPage>(
        std::string(type_of_page(*file.path())), std::move(*text));
  }
}

}  // namespace

std::optional<std::string> read_header_name(const Value& where, std::string_view written) {
  if (http::is_token(written)) return lower_case(written);
  where.error(fmt::format(R"({} is not a header's name; write one such as "X-Frame-Options")",
                          in_quotes(written)));
  return std::nullopt;
}

std::optional<balancer::Template> read_template(const Value& value) try {
  const auto text = read_header_value(value);
  if (!text) return std::nullopt;
  auto parsed = balancer::Template::parse(*text);
  warn_of_variable(value, *text);
  return parsed;
} catch (const std::invalid_argument& error) {
  value.error(error.what());
  return std::nullopt;
}

balancer::Rules read_rules(const Table& table, AccessReader& access, balancer::Rules rules) {
  rules.access = access.read(table, std::move(rules.access));
  rules.request_headers = read_edits(table["request_headers"].table(), rules.request_headers);
  rules.response_headers = read_edits(table["response_headers"].table(), rules.response_headers);
  if (const Value limit = table["rate_limit"]) rules.rate_limit = read_rate_limit(limit);
  if (const Value compress = table["compress"]) rules.compression = read_compression(compress);
  if (const Value max_body = table["max_body"])
    rules.max_body = max_body.is_false() ? 0 : max_body.size();
  if (rules.max_body == 0U) rules.max_body.reset();  // as in nginx
  read_error_pages(table["error_pages"].table(), rules);
  return rules;
}

}  // namespace quicedge::app::config

// What a section's reader sees of the configuration file. Nothing here throws: a wrong value
// becomes a problem that names its file, line and key, and reads as absent, so the reader goes on.
//
//   void read_pool(const Table& pool, PoolSettings& settings) {
//     assign(settings.retries, pool["retries"].integer(0, 10));
//     assign(settings.timeout, pool["timeout"].duration());
//     for (const Value& server : pool["servers"].required(R"(["127.0.0.1:8080"])").list()) {
//       if (const auto endpoint = server.endpoint()) settings.servers.push_back(*endpoint);
//     }
//   }
//
// A key is known because a reader asks for it; all others are reported as unknown.
#pragma once

#include <filesystem>
#include <limits>
#include <type_traits>

#include "app/config/text.h"
#include "base/instant.h"
#include "wire/address.h"
#include "wire/version.h"

namespace quicedge::app::config {

class Document;
struct Node;
class Table;

// A key in the file, which may be absent. Each getter gives nullopt for an absent value, and
// for a wrong one, which it also reports.
class Value {
 public:
  Value(Document& document, Node& node) : document_(&document), node_(&node) {}

  // Whether the file has it.
  explicit operator bool() const;
  bool is_string() const;
  bool is_table() const;
  bool is_false() const;
  unsigned line() const;

  // Its absence is an error, whose suggested fix is "add KEY = `example`". An example that starts
  // with the key in brackets, such as "[[listener]] with an address", is given as it is.
  Value required(std::string_view example) const;

  // A message says what is wrong and then, after a semicolon, how to fix it. For an absent
  // value, the line is that of its table.
  void error(std::string_view message) const;
  void warn(std::string_view message) const;

  std::optional<std::string> string() const;
  std::optional<bool> boolean() const;
  // Within the range, and within that of T.
  template <std::integral T = int64_t>
  std::optional<T> integer(int64_t min = 0, int64_t max = INT64_MAX) const {
    constexpr auto kTypeMax = std::min<uint64_t>(std::numeric_limits<T>::max(), INT64_MAX);
    const auto number = integer_in_range(min, std::min<int64_t>(max, kTypeMax));
    return number ? std::optional<T>(static_cast<T>(*number)) : std::nullopt;
  }
  // One of the names, in any letter case.
  template <typename T>
  std::optional<T> choice(std::initializer_list<std::pair<std::string_view, T>> options) const {
    std::vector<std::string> names;
    for (const auto& option : options) names.emplace_back(option.first);
    const auto index = index_in(names);
    return index ? std::optional<T>(options.begin()[*index].second) : std::nullopt;
  }
  // "30s", "1.5 min", "1h30m". Only zero may go without a unit.
  std::optional<base::Duration> duration(base::Duration min = std::chrono::milliseconds(1),
                                         base::Duration max = std::chrono::days(365)) const;
  // "64MiB", "1 kB", or a number of bytes.
  std::optional<size_t> size(size_t min = 0, size_t max = size_t{1} << 50) const;

  // Absolute. A relative one starts from the directory of the configuration file.
  std::optional<std::filesystem::path> path() const;
  // That directory, for a path that is only a part of a value.
  const std::filesystem::path& folder() const;
  // The text of the file at path(), as UTF-8 with LF line ends however it was saved.
  std::optional<std::string> file_text(size_t limit = kMaxFileSize) const;

  std::optional<wire::IpAddress> address() const;
  // With a port from 1 to 65535.
  std::optional<wire::Endpoint> endpoint() const;
  // One of wire::kVersions.
  std::optional<wire::Version> version() const;
  // In lower-case ASCII (IDNA), without a final dot. It may be "*", or start with "*.".
  std::optional<std::string> host() const;

  // The items. A single value is a list of one, and an absent value an empty list.
  std::vector<Value> list() const;
  // An absent or wrong value gives a table with nothing in it.
  Table table() const;
  // [[name]]. A single [name] is a list of one.
  std::vector<Table> tables() const;

 private:
  std::optional<int64_t> integer_in_range(int64_t min, int64_t max) const;
  std::optional<size_t> index_in(std::span<const std::string> names) const;
  std::nullopt_t expected(std::string_view wanted) const;

  Document* document_;
  Node* node_;
};

class Table {
 public:
  Table(Document& document, Node& node) : document_(&document), node_(&node) {}

  explicit operator bool() const;
  Value operator[](std::string_view key) const;
  // For a table whose keys are names that the user chose, such as [pool.NAME]. In file order.
  std::vector<std::pair<std::string, Value>> entries() const;
  std::vector<std::string> keys() const;
  // Reports no unknown keys here: for a table whose keys depend on a value that was wrong.
  void ignore_rest() const;

  unsigned line() const { return Value(*document_, *node_).line(); }
  void error(std::string_view message) const { Value(*document_, *node_).error(message); }
  void warn(std::string_view message) const { Value(*document_, *node_).warn(message); }

 private:
  Document* document_;
  Node* node_;
};

// Leaves the default where the file has no valid value.
template <typename T, typename U>
void assign(T& setting, std::optional<U> value) {
  if (value) setting = static_cast<T>(std::move(*value));
}

}  // namespace quicedge::app::config

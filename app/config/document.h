// A parsed file. Section readers see it only through reader.h.
#pragma once

#include <deque>
#include <filesystem>
#include <set>

#include "app/config/problems.h"

namespace quicedge::app::config {

struct Node {
  enum class Kind : uint8_t { absent, string, integer, real, boolean, date, list, table };

  Kind kind = Kind::absent;
  unsigned line = 0;
  Node* parent = nullptr;
  std::string key;   // empty for the root, and for an item of a list
  std::string text;  // of a string, an integer, a real or a boolean
  int64_t integer = 0;
  std::vector<Node*> children;  // in the order of the file

  std::vector<std::string> known_keys;  // those that readers asked this table for
  bool visited = false;
  std::string missing;  // the error message, if a required key is absent

  // "pool.web.servers".
  std::string name() const;
};

class Document {
 public:
  Document(const std::filesystem::path& file, Problems& problems);

  // False if nothing can be read from it. Either way, its errors are added to the problems.
  bool parse(std::string text);
  // After all readers: reports keys that none asked for, and required ones that are absent.
  void finish();

  Node& root() { return nodes_.front(); }
  Node& add_node(Node& parent, std::string_view key, unsigned line);
  const std::filesystem::path& directory() const { return directory_; }
  void report(Problem problem);

  std::vector<std::filesystem::path> files;  // that its values name, and that were read

 private:
  void report_unknown(const Node& node);

  std::filesystem::path directory_;
  Problems& problems_;
  std::deque<Node> nodes_;
  std::set<unsigned> broken_lines_;  // lines with syntax errors, whose values are not checked
  std::set<std::pair<const Node*, std::string>> misspelt_;
};

}  // namespace quicedge::app::config

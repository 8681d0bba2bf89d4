#include "app/config/document.h"

#include <fmt/core.h>
#include <toml++/toml.h>

#include <algorithm>

#include "app/config/text.h"

namespace quicedge::app::config {
namespace {

constexpr size_t kMaxDepth = 16;
constexpr size_t kMaxValues = 100'000;
constexpr size_t kMaxSyntaxErrors = 10;
constexpr size_t npos = std::string_view::npos;

unsigned line_at(std::string_view text, size_t offset) {
  return 1 + std::ranges::count(text.substr(0, offset), '\n');
}

std::string_view line_of(std::string_view text, unsigned number) {
  while (--number > 0) text.remove_prefix(std::min(text.find('\n'), text.size() - 1) + 1);
  return text.substr(0, text.find('\n'));
}

// The offset of the last character of the string that opens at `at`.
size_t skip_string(std::string_view text, size_t at) {
  const char mark = text[at];
  const std::string fence(text.substr(at, 3) == std::string(3, mark) ? 3 : 1, mark);
  for (at += fence.size(); at < text.size(); ++at) {
    if (mark == '"' && text[at] == '\\') {
      ++at;
    } else if (fence.size() == 1 && (text[at] == mark || text[at] == '\n')) {
      break;
    } else if (text.substr(at).starts_with(fence)) {
      return std::min(text.find_first_not_of(mark, at), text.size()) - 1;
    }
  }
  return at;
}

// toml++ has no limits of its own, and recurses once for each part of a dotted key.
std::optional<Problem> check_size_limits(std::string_view text) {
  size_t brackets = 0;
  size_t dots = 0;
  size_t values = 0;
  for (size_t at = 0; at < text.size(); ++at) {
    const char c = text[at];
    if (c == '"' || c == '\'') at = skip_string(text, at);
    if (c == '#') at = std::min(text.find('\n', at), text.size()) - 1;
    if (c == '\n' || c == '=' || c == ',') dots = 0;
    if (c == '.') ++dots;
    if (c == '[' || c == '{') ++brackets;
    if ((c == ']' || c == '}') && brackets > 0) --brackets;
    if (c == '=' || c == ',' || c == '[' || c == '.') ++values;
    if (dots > kMaxDepth || brackets > kMaxDepth) {
      return Problem{.line = line_at(text, at),
                     .message = fmt::format("this is nested more than {} levels deep", kMaxDepth)};
    }
    if (values > kMaxValues) {
      return Problem{.line = line_at(text, at),
                     .message = fmt::format("this file has more than {} values", kMaxValues)};
    }
  }
  return std::nullopt;
}

struct Assignment {
  std::string_view key;
  std::string_view value;
};

// Matches only a `key = value` line whose value does not continue on the next line.
std::optional<Assignment> as_assignment(std::string_view line) {
  const size_t equals = line.find('=');
  if (equals == npos) return std::nullopt;
  const Assignment found{trimmed(line.substr(0, equals)), trimmed(line.substr(equals + 1))};
  const auto is_bare = [](uint8_t c) { return std::isalnum(c) || c == '_' || c == '-'; };
  const bool is_complete =
      std::ranges::count(line, '[') == std::ranges::count(line, ']') && line.find(R"(""")") == npos;
  if (found.key.empty() || !std::ranges::all_of(found.key, is_bare) || !is_complete)
    return std::nullopt;
  return found;
}

std::string explain(std::string_view description, std::string_view line) {
  for (const char* mark : {"\u201c", "\u201d", "\u2018", "\u2019"}) {
    if (line.substr(0, line.find('#')).find(mark) != npos) {
      return "this line has typographic quotes; use straight quotes (\")";
    }
  }
  if (line.find("\u00a0") != npos) return "this line has a no-break space; use a normal space";
  if (description.starts_with("Error while parsing")) {
    description = trimmed(description.substr(description.find(':') + 1));
  }
  if (description.starts_with("cannot redefine")) {
    return fmt::format("{}; remove one of the two", description);
  }
  if (const auto assignment = as_assignment(line)) {
    const auto value = trimmed(assignment->value.substr(0, assignment->value.find('#')));
    if (value.empty()) return "the value is missing; add one, or remove the line";
    if (value.find_first_of("\"'[{") == npos) {
      return fmt::format("a string needs quotes; use {} = {}", assignment->key, in_quotes(value));
    }
  }
  return fmt::format("invalid TOML: {}", description);
}

void copy(Document& document, const toml::node& from, Node& to) {
  if (const auto* table = from.as_table()) {
    to.kind = Node::Kind::table;
    for (const auto& [key, value] : *table) {
      to.children.push_back(&document.add_node(to, key.str(), value.source().begin.line));
      copy(document, value, *to.children.back());
    }
    std::ranges::stable_sort(to.children, {}, &Node::line);
  } else if (const auto* array = from.as_array()) {
    to.kind = Node::Kind::list;
    for (const toml::node& item : *array) {
      to.children.push_back(&document.add_node(to, "", item.source().begin.line));
      copy(document, item, *to.children.back());
    }
  } else if (const auto* string = from.as_string()) {
    to.kind = Node::Kind::string;
    to.text = string->get();
  } else if (const auto* integer = from.as_integer()) {
    to.kind = Node::Kind::integer;
    to.integer = integer->get();
    to.text = std::to_string(to.integer);
  } else if (const auto* real = from.as_floating_point()) {
    to.kind = Node::Kind::real;
    to.text = fmt::format("{}", real->get());
    if (to.text.find_first_not_of("-0123456789") == std::string::npos) to.text += ".0";
  } else if (const auto* boolean = from.as_boolean()) {
    to.kind = Node::Kind::boolean;
    to.text = boolean->get() ? "true" : "false";
  } else {
    to.kind = Node::Kind::date;
  }
}

}  // namespace

std::string Node::name() const {
  const std::string above = parent != nullptr ? parent->name() : "";
  return above + (above.empty() || key.empty() ? "" : ".") + key.substr(0, 80);
}

Document::Document(const std::filesystem::path& file, Problems& problems)
    : directory_(std::filesystem::absolute(file).parent_path()), problems_(problems), nodes_(1) {
  root().visited = true;
}

Node& Document::add_node(Node& parent, std::string_view key, unsigned line) {
  return nodes_.emplace_back(Node{.line = line, .parent = &parent, .key = std::string(key)});
}

void Document::report(Problem problem) {
  if (!broken_lines_.contains(problem.line)) problems_.add(std::move(problem));
}

bool Document::parse(std::string text) {
  if (const size_t at = find_invalid_utf8(text); at != npos) {
    report({.line = line_at(text, at), .message = "this is not UTF-8; save the file as UTF-8"});
    return false;
  }
  // toml++ stops at the first error. If that is in a `key = value` line, replace the line and
  // parse again, to report the later errors too.
  while (broken_lines_.size() < kMaxSyntaxErrors) {
    if (const auto excess = check_size_limits(text)) {
      report(*excess);
      return false;
    }
    try {
      copy(*this, toml::parse(text), root());
      return true;
    } catch (const toml::parse_error& error) {
      const unsigned number = std::max(error.source().begin.line, 1U);
      const std::string_view line = line_of(text, number);
      const auto assignment = as_assignment(line);
      report({.line = number,
              .key = std::string(assignment ? assignment->key : ""),
              .message = explain(error.description(), line)});
      if (!assignment || !broken_lines_.insert(number).second) return false;
      const bool twice = error.description().find("cannot redefine") != npos;
      text.replace(line.data() - text.data(), line.size(),
                   twice ? "" : fmt::format("{} = 1970-01-01", assignment->key));
    }
  }
  return false;
}

void Document::report_unknown(const Node& node) {
  const Node& table = *node.parent;
  const bool is_section = table.parent == nullptr && !node.children.empty();
  const auto knows_it = [&](const Node& other) {
    return std::ranges::find(other.known_keys, node.key) != other.known_keys.end();
  };
  std::string hint = "valid keys here: " + alternatives(table.known_keys);
  if (const auto near = nearest(node.key, table.known_keys)) {
    hint = fmt::format("did you mean {}?", in_quotes(*near));
    misspelt_.emplace(&table, *near);
  } else if (problems_.errors() < 20) {  // this search is too slow to repeat for every error
    if (const auto home = std::ranges::find_if(nodes_, knows_it); home != nodes_.end()) {
      hint = home->parent == nullptr ? "it is a top-level section"
                                     : fmt::format("it belongs in the {} section", home->name());
    }
  }
  // Not through report(): a key is unknown however broken its value is.
  problems_.add({.line = node.line,
                 .key = node.name(),
                 .message = fmt::format("unknown {}; {}", is_section ? "section" : "key", hint)});
}

void Document::finish() {
  for (const Node& node : nodes_) {
    if (!node.visited && !node.parent->known_keys.empty()) report_unknown(node);
  }
  for (const Node& node : nodes_) {
    if (node.missing.empty() || misspelt_.contains({node.parent, node.key})) continue;
    if (node.parent->kind != Node::Kind::table && !node.parent->missing.empty()) continue;
    if (misspelt_.contains({node.parent->parent, node.parent->key})) continue;
    report({.line = node.line, .key = node.name(), .message = node.missing});
  }
}

}  // namespace quicedge::app::config

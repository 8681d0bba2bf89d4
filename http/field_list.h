#pragma once

#include <cstring>
#include <iterator>
#include <optional>
#include <string>
#include <string_view>

namespace quicedge::http {

// A header or a trailer. It refers to text that is kept elsewhere.
struct Field {
  std::string_view name;
  std::string_view value;
};

// A message's headers or trailers in their order, with lower-case names. All their text is in one
// buffer, which any change may move.
class Fields {
  struct Sizes {
    uint32_t name, value;
  };

 public:
  class Iterator {
   public:
    using value_type = Field;
    using difference_type = ptrdiff_t;
    using iterator_concept = std::forward_iterator_tag;

    Iterator() = default;
    explicit Iterator(const char* at) : at_(at) {}

    Field operator*() const {
      Sizes sizes;
      std::memcpy(&sizes, at_, sizeof sizes);
      const char* name = at_ + sizeof sizes;
      return {{name, sizes.name}, {name + sizes.name, sizes.value}};
    }
    Iterator& operator++() {
      const std::string_view value = (**this).value;
      at_ = value.data() + value.size();
      return *this;
    }
    Iterator operator++(int) {
      const Iterator before = *this;
      ++*this;
      return before;
    }
    bool operator==(const Iterator&) const = default;

   private:
    friend Fields;
    const char* at_ = nullptr;
  };

  Fields() = default;
  Fields(std::initializer_list<Field> fields) {
    for (const Field& field : fields) add(field.name, field.value);
  }

  Iterator begin() const { return Iterator(text_.data()); }
  Iterator end() const { return Iterator(text_.data() + text_.size()); }
  bool empty() const { return text_.empty(); }

  // With eight for each field. Not size(), which ranges would take for the number of fields.
  size_t bytes() const { return text_.size(); }
  size_t memory() const { return text_.capacity(); }
  bool has_more_than(size_t count) const {
    return text_.size() > count && static_cast<size_t>(std::distance(begin(), end())) > count;
  }

  // The value of the first with this name.
  std::optional<std::string_view> find(std::string_view name) const {
    for (const Field field : *this) {
      if (field.name == name) return field.value;
    }
    return std::nullopt;
  }
  bool contains(std::string_view name) const { return find(name).has_value(); }

  // Copies both, which must not lie within this list.
  void add(std::string_view name, std::string_view value) {
    const Sizes sizes{static_cast<uint32_t>(name.size()), static_cast<uint32_t>(value.size())};
    const size_t at = text_.size();
    text_.resize(at + sizeof sizes + name.size() + value.size());
    std::memcpy(&text_[at], &sizes, sizeof sizes);
    name.copy(&text_[at + sizeof sizes], name.size());
    value.copy(&text_[at + sizeof sizes + name.size()], value.size());
  }

  void add_in_lower_case(std::string_view name, std::string_view value) {
    add(name, value);
    const auto end = text_.end() - std::ssize(value);
    for (auto c = end - std::ssize(name); c != end; ++c) {
      if (*c >= 'A' && *c <= 'Z') *c += 'a' - 'A';
    }
  }

  template <typename Predicate>
  void remove_if(Predicate unwanted) {
    char* kept = text_.data();
    for (Iterator at = begin(); at != end();) {
      const Iterator field = at++;
      if (unwanted(*field)) continue;
      const size_t size = at.at_ - field.at_;
      if (kept != field.at_) std::memmove(kept, field.at_, size);
      kept += size;
    }
    text_.resize(kept - text_.data());
  }

  void reserve(size_t bytes) { text_.reserve(bytes); }
  // Keeps the buffer.
  void clear() { text_.clear(); }

 private:
  std::string text_;  // for each field: its Sizes, its name, its value
};

}  // namespace quicedge::http

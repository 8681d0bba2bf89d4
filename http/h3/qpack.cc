#include "http/h3/qpack.h"

#include <utility>

#include "http/h3/huffman.h"
#include "http/h3/static_table.h"

namespace quicedge::http::h3 {
namespace {

// The first bits of each kind of line (RFC 9204 §4.5.2, §4.5.4 and §4.5.6), and its flags.
constexpr uint8_t kIndexed = 0x80, kIndexedStatic = 0x40;
constexpr uint8_t kNameReference = 0x40, kNameStatic = 0x10;
constexpr uint8_t kLiteralName = 0x20;

constexpr size_t kLongestInteger = 10;
constexpr uint8_t kNoEntry = UINT8_MAX;

// Finds the static table's entries by name: those with the same hash form a chain.
struct StaticIndex {
  static constexpr uint8_t hash(std::string_view name) {
    return name.empty() ? 0 : name.size() * 37 + name.front() * 11 + name.back();
  }

  constexpr StaticIndex() {
    first.fill(kNoEntry);
    for (uint8_t entry = kStaticTable.size(); entry-- > 0;) {
      uint8_t& head = first[hash(kStaticTable[entry].name)];
      next[entry] = head;
      head = entry;
    }
  }

  std::array<uint8_t, 256> first{};
  std::array<uint8_t, kStaticTable.size()> next{};
};

constexpr StaticIndex kStaticIndex;

// RFC 7541 §5.1.
uint8_t* write_integer(uint8_t flags, unsigned prefix_bits, uint64_t value, uint8_t* out) {
  const unsigned all_ones = (1U << prefix_bits) - 1;
  *out++ = flags | std::min<uint64_t>(value, all_ones);
  if (value < all_ones) return out;
  for (value -= all_ones; value >= 0x80; value >>= 7) *out++ = value | 0x80;
  *out++ = value;
  return out;
}

// RFC 9204 §4.1.2. The bit above the prefix says whether it is Huffman-coded.
uint8_t* write_string(uint8_t flags, unsigned prefix_bits, std::string_view text, uint8_t* out) {
  if (const size_t size = huffman_size(text); size < text.size()) {
    return huffman_encode(text, write_integer(flags | 1U << prefix_bits, prefix_bits, size, out));
  }
  return std::ranges::copy(wire::as_bytes(text),
                           write_integer(flags, prefix_bits, text.size(), out))
      .out;
}

uint8_t* write_line(const Field& field, uint8_t* out) {
  uint8_t same_name = kNoEntry;
  for (uint8_t entry = kStaticIndex.first[StaticIndex::hash(field.name)]; entry != kNoEntry;
       entry = kStaticIndex.next[entry]) {
    const bool same_value = kStaticTable[entry].value == field.value;
    if ((same_name != kNoEntry && !same_value) || kStaticTable[entry].name != field.name) continue;
    if (same_value) return write_integer(kIndexed | kIndexedStatic, 6, entry, out);
    same_name = entry;
  }
  out = same_name != kNoEntry ? write_integer(kNameReference | kNameStatic, 4, same_name, out)
                              : write_string(kLiteralName, 3, field.name, out);
  return write_string(0, 7, field.value, out);
}

}  // namespace

FieldDecoder::FieldDecoder(wire::Bytes section, std::string& scratch)
    : rest_(section), scratch_(scratch) {
  // Twice, for a name and a value.
  const size_t room = huffman_room(section.size()) + huffman_room(0);
  if (scratch.size() < room) scratch.resize(room);
  // RFC 9204 §4.5.1: no insertion can be required, and so the base cannot be below their count.
  if (read_integer(8) != 0 || (!rest_.empty() && rest_.front() >= 0x80)) fail();
  read_integer(7);
}

std::optional<Field> FieldDecoder::next() {
  if (rest_.empty()) return std::nullopt;
  const uint8_t first = rest_.front();
  char* space = scratch_.data();
  Field field;
  if ((first & kIndexed) != 0) {
    field = read_static(6, (first & kIndexedStatic) != 0);
  } else if ((first & kNameReference) != 0) {
    field.name = read_static(4, (first & kNameStatic) != 0).name;
    field.value = read_string(7, space);
  } else if ((first & kLiteralName) != 0) {
    field.name = read_string(3, space);
    field.value = read_string(7, space);
  } else {
    fail();  // the two kinds of post-base reference
  }
  return failed_ ? std::nullopt : std::optional(field);
}

uint64_t FieldDecoder::read_integer(unsigned prefix_bits) {
  const unsigned all_ones = (1U << prefix_bits) - 1;
  uint64_t value = rest_.empty() ? all_ones : rest_.front() & all_ones;
  bool more = value == all_ones;
  size_t used = 1;
  for (; more && used < std::min(rest_.size(), kLongestInteger); ++used) {
    value += uint64_t{rest_[used] & 0x7fU} << 7 * (used - 1);
    more = rest_[used] >= 0x80;
  }
  if (more || value >> 62 != 0) {  // RFC 9204 §4.1.1
    fail();
    return 0;
  }
  rest_ = rest_.subspan(used);
  return value;
}

std::string_view FieldDecoder::read_string(unsigned prefix_bits, char*& space) {
  const bool is_coded = !rest_.empty() && (rest_.front() >> prefix_bits & 1) != 0;
  const uint64_t size = read_integer(prefix_bits);
  if (size > rest_.size()) fail();
  if (failed_) return {};
  const wire::Bytes bytes = rest_.first(size);
  rest_ = rest_.subspan(size);
  if (!is_coded) return wire::as_text(bytes);

  char* end = huffman_decode(bytes, space);
  if (end == nullptr) {
    fail();
    return {};
  }
  return {std::exchange(space, end), end};
}

Field FieldDecoder::read_static(unsigned prefix_bits, bool is_static) {
  const uint64_t index = read_integer(prefix_bits);
  if (is_static && index < kStaticTable.size()) return kStaticTable[index];
  fail();
  return {};
}

void FieldDecoder::fail() {
  failed_ = true;
  rest_ = {};
}

uint8_t* FieldEncoder::write(const Field& field, uint8_t* out) {
  const auto [name, value] = field;
  // The time of a comparison with another client's cookie could give it away.
  if (name.empty() || name.size() + value.size() > Line::kMaxText || name.ends_with("cookie")) {
    return write_line(field, out);
  }
  Line& line = lines_[StaticIndex::hash(name) % lines_.size()];
  if (name != std::string_view(line.text.data(), line.name_size) ||
      value != std::string_view(line.text.data() + name.size(), line.value_size)) {
    std::ranges::copy(value, std::ranges::copy(name, line.text.data()).out);
    line.name_size = name.size();
    line.value_size = value.size();
    line.encoded_size = write_line(field, line.encoded.data()) - line.encoded.data();
  }
  return std::copy_n(line.encoded.data(), line.encoded_size, out);
}

wire::Bytes FieldEncoder::encode(std::span<const Field> pseudo, const Fields& fields) {
  size_t room = 2;
  const auto make_room = [&](const Field& field) {
    room += field.name.size() + field.value.size() + 2 * kLongestInteger;
  };
  std::ranges::for_each(pseudo, make_room);
  std::ranges::for_each(fields, make_room);
  if (section_.size() < room) section_.resize(room);

  uint8_t* const start = section_.data();
  uint8_t* out = std::fill_n(start, 2, 0);  // the Required Insert Count and the Base
  for (const Field& field : pseudo) out = write(field, out);
  for (const Field field : fields) out = write(field, out);
  return {start, out};
}

}  // namespace quicedge::http::h3

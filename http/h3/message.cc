#include "http/h3/message.h"

#include "http/fields.h"
#include "http/h3/qpack.h"
#include "http/request.h"

namespace quicedge::http::h3 {
namespace {

constexpr size_t kFieldOverhead = 32;  // RFC 9114 §4.2.2

// RFC 9110 §5.5.
bool is_exact_value(std::string_view value) {
  const auto is_blank = [](char c) { return c == ' ' || c == '\t'; };
  return value.empty() ||
         (is_field_value(value) && !is_blank(value.front()) && !is_blank(value.back()));
}

// RFC 9114 §4.2.
bool is_allowed(const Field& field) {
  const std::string_view name = field.name;
  if (name == "te") return equal_ignoring_case(field.value, "trailers");
  return is_field_name(name) && name != "connection" && name != "keep-alive" &&
         name != "proxy-connection" && name != "transfer-encoding" && name != "upgrade";
}

// RFC 9114 §4.3.1 and §4.4, RFC 8441 §4.
bool has_its_pseudo_headers(const Request& request) {
  const bool is_connect = request.method == std::string_view("CONNECT");
  if (is_connect && request.protocol.empty()) {
    return !request.authority.empty() && request.scheme.empty() && request.path.empty();
  }
  return !request.method.empty() && !request.scheme.empty() && !request.path.empty() &&
         !request.authority.empty() && (is_connect || request.protocol.empty());
}

}  // namespace

template <typename TakePseudo>
Verdict SectionReader::read(const Section& section, size_t limit, Fields& fields,
                            std::optional<uint64_t>* length, TakePseudo take_pseudo) {
  // Strictly it lacks its prefix (RFC 9204 §4.5), but nghttp3 takes this for no fields too.
  if (section.encoded.empty()) return Verdict::valid;
  collected_.clear();
  FieldDecoder decoder(section.encoded, scratch_);
  size_t size = 0;
  while (const auto field = decoder.next()) {
    size += field->name.size() + field->value.size() + kFieldOverhead;
    if (size > limit) break;
    if (!is_exact_value(field->value)) return Verdict::malformed;
    if (field->name.starts_with(':')) {
      if (!collected_.empty() || field->value.empty() || !take_pseudo(*field)) {
        return Verdict::malformed;
      }
      continue;
    }
    if (!is_allowed(*field)) return Verdict::malformed;
    if (length != nullptr && field->name == "content-length") {
      if (*length) return Verdict::malformed;
      *length = parse_number(field->value);
      if (!*length) return Verdict::malformed;
    }
    collected_.add(field->name, field->value);
  }
  fields = collected_;
  if (size > limit || section.truncated) return Verdict::too_large;
  return decoder.failed() ? Verdict::undecodable : Verdict::valid;
}

Verdict SectionReader::read_request(const Section& section, size_t limit, Request& request,
                                    std::optional<uint64_t>& length) {
  const Verdict verdict = read(section, limit, request.fields, &length, [&](const Field& field) {
    std::string* place = pseudo_header(request, field.name);
    if (place == nullptr || !place->empty()) return false;
    place->append(field.value);
    return true;
  });
  if (request.authority.empty()) request.authority = request.fields.find("host").value_or("");
  return verdict == Verdict::valid && !has_its_pseudo_headers(request) ? Verdict::malformed
                                                                       : verdict;
}

Verdict SectionReader::read_response(const Section& section, size_t limit, unsigned& status,
                                     Fields& fields, std::optional<uint64_t>& length) {
  status = 0;
  const Verdict verdict = read(section, limit, fields, &length, [&](const Field& field) {
    if (field.name != ":status" || field.value.size() != 3 || status != 0) return false;
    status = parse_number(field.value).value_or(0);
    return status >= 100 && status != 101;  // RFC 9114 §4.5
  });
  return verdict == Verdict::valid && status == 0 ? Verdict::malformed : verdict;
}

Verdict SectionReader::read_trailers(const Section& section, size_t limit, Fields& trailers) {
  return read(section, limit, trailers, nullptr, [](const Field&) { return false; });
}

}  // namespace quicedge::http::h3

#include "proxy/compression/choice.h"

#include <charconv>

#include "http/fields.h"
#include "proxy/compression/encoder.h"

namespace quicedge::proxy {
namespace {

using http::equal_ignoring_case;

bool any_lists(const http::Fields& fields, std::string_view name, std::string_view token) {
  return std::ranges::any_of(fields, [&](const http::Field& field) {
    return field.name == name && http::lists(field.value, token);
  });
}

bool matches(std::string_view type, std::string_view pattern) {
  const size_t star = pattern.find('*');
  if (star == std::string_view::npos) return equal_ignoring_case(type, pattern);
  const std::string_view end = pattern.substr(star + 1);
  return type.size() >= star + end.size() &&
         equal_ignoring_case(type.substr(0, star), pattern.substr(0, star)) &&
         equal_ignoring_case(type.substr(type.size() - end.size()), end);
}

// Such a header is about the very bytes that the backend sent.
bool binds_the_bytes(const http::Field& field) {
  if (field.name == "content-encoding") return !equal_ignoring_case(field.value, "identity");
  return field.name == "content-range" || field.name.ends_with("digest") ||
         field.name == "content-md5";
}

bool is_compressible(const balancer::Compression& settings, unsigned status,
                     const http::Fields& fields) {
  if (status == 204 || status == 205 || status == 206) return false;
  std::string_view parameters = fields.find("content-type").value_or("");
  const std::string_view type = http::take_item(parameters, ';');
  // An event must not wait for an encoder, and a gRPC message has its own compression.
  if (type.empty() || matches(type, "text/event-stream") || matches(type, "application/grpc*"))
    return false;
  const auto length = http::parse_number(fields.find("content-length").value_or(""));
  return length.value_or(UINT64_MAX) >= std::max<uint64_t>(settings.min_size, 1) &&
         std::ranges::any_of(settings.types,
                             [&](const std::string& pattern) { return matches(type, pattern); }) &&
         std::ranges::none_of(fields, binds_the_bytes) &&
         !any_lists(fields, "cache-control", "no-transform");
}

// RFC 9110 §12.5.3. A weight that cannot be read refuses its coding.
double weight_of(const http::Request& request, std::string_view coding) {
  double of_others = 0;
  for (const http::Field field : request.fields) {
    if (field.name != "accept-encoding") continue;
    for (std::string_view list = field.value; !list.empty();) {
      std::string_view rest = http::take_item(list, ',');
      const std::string_view name = http::take_item(rest, ';');
      double weight = rest.empty() ? 1 : 0;
      if (equal_ignoring_case(http::take_item(rest, '='), "q"))
        std::from_chars(rest.begin(), rest.end(), weight);
      if (equal_ignoring_case(name, coding)) return weight;
      if (name == "*") of_others = weight;
    }
  }
  return of_others;
}

void add_vary(http::Fields& fields) {
  if (any_lists(fields, "vary", "accept-encoding") || any_lists(fields, "vary", "*")) return;
  fields.add("vary", "accept-encoding");
}

// The bytes differ from the backend's, and from one time to the next (RFC 9110 §8.8.1).
void weaken_etag(http::Fields& fields) {
  const auto etag = fields.find("etag");
  if (!etag || etag->starts_with("W/")) return;
  const std::string weak = "W/" + std::string(*etag);
  fields.remove_if([](const http::Field& field) { return field.name == "etag"; });
  fields.add("etag", weak);
}

// A 304 repeats the ETag and Vary of the response that the client has (RFC 9110 §15.4.5).
void confirm_compressed_copy(const http::Request& request, http::Fields& fields) {
  const std::string weak = "W/" + std::string(fields.find("etag").value_or("none"));
  if (request.fields.find("if-none-match").value_or("").find(weak) == std::string_view::npos)
    return;
  weaken_etag(fields);
  add_vary(fields);
}

}  // namespace

std::optional<balancer::Coding> choose_coding(const balancer::Compression& settings,
                                              const http::Request& request, unsigned status,
                                              http::Fields& fields) {
  if (status == 304) confirm_compressed_copy(request, fields);
  if (status == 304 || !request.protocol.empty() || !is_compressible(settings, status, fields))
    return std::nullopt;
  add_vary(fields);
  if (request.fields.contains("range") ||
      any_lists(request.fields, "cache-control", "no-transform"))
    return std::nullopt;

  std::optional<balancer::Coding> best;
  double best_weight = 0;
  for (const balancer::Coding coding : settings.codings) {
    const double weight = weight_of(request, name_of(coding));
    if (weight > best_weight) std::tie(best, best_weight) = std::pair(coding, weight);
  }
  return best;
}

void describe_coding(balancer::Coding coding, http::Fields& fields) {
  fields.remove_if([](const http::Field& field) {
    return field.name == "content-length" || field.name == "content-encoding" ||
           field.name == "accept-ranges";
  });
  fields.add("content-encoding", name_of(coding));
  weaken_etag(fields);
}

}  // namespace quicedge::proxy

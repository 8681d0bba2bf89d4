#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

namespace quicedge::balancer {

// What a template can say about a request.
enum class Placeholder : uint8_t {
  client_ip,
  client_port,
  client_subject,
  host,
  method,
  path,
  protocol,
  query,
  request_id,
  sni,
  tls_version,
};

// Text with placeholders, such as "https://{host}{path}". "{{" and "}}" each stand for one brace.
struct Template {
  // Throws std::invalid_argument with a sentence for the operator.
  static Template parse(std::string_view text);

  bool uses(Placeholder placeholder) const;

  std::vector<std::variant<std::string, Placeholder>> parts;
};

}  // namespace quicedge::balancer

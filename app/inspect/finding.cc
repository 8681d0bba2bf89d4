#include "app/inspect/finding.h"

#include <fmt/core.h>

namespace quicedge::app {
namespace {

// Names on the wire need not be UTF-8, so each byte becomes the code point of its own value.
std::string json_string(std::string_view bytes) {
  std::string text = "\"";
  for (const uint8_t c : bytes) {
    if (c == '"' || c == '\\') text += '\\';
    text += c < 0x20 || c >= 0x7f ? fmt::format("\\u{:04x}", c) : std::string(1, c);
  }
  return text + '"';
}

std::string json_version(wire::Version version) {
  return json_string(wire::to_hex(version));
}

template <typename Item, typename Show>
std::string joined(const std::vector<Item>& items, Show show) {
  std::string text;
  for (const Item& item : items) text += (&item == items.data() ? "" : ",") + show(item);
  return text;
}

std::string json_information(const negotiation::VersionInformation& information) {
  return fmt::format(R"({{"codepoint":"{:#x}","chosen":{},"available":[{}]}})",
                     static_cast<uint32_t>(information.codepoint), json_version(information.chosen),
                     joined(information.available, json_version));
}

std::string table_line(std::string_view client, std::string_view version, std::string_view name,
                       std::string_view alpn, std::string_view offers, std::string_view decision) {
  return fmt::format("{:21}  {:10}  {:28}  {:8}  {:13}  {}", client, version, name, alpn, offers,
                     decision);
}

std::string or_dash(const std::string& text) {
  return text.empty() ? "-" : text;
}

// A browser sends the extension even if it has no key, and no observer can tell the difference.
std::string name_of(const Finding& finding) {
  constexpr std::array kMarks = {"", " (ECH?)", " (ECH)"};
  return or_dash(wire::printable(finding.server_name.value_or(""))) +
         kMarks[static_cast<size_t>(finding.ech)];
}

}  // namespace

std::string_view to_string(Finding::Decision decision) {
  using enum Finding::Decision;
  switch (decision) {
    case accept: return "accept";
    case version_negotiation: return "version_negotiation";
    case close: return "close";
    case drop: return "drop";
    default: return "incomplete";
  }
}

std::string to_json(const Finding& finding) {
  return fmt::format(
      R"({{"client":"{}","version":{},"dcid":"{}","datagrams":{},"sni":{},"alpn":{},)"
      R"("version_information":{},"decision":"{}","negotiated":{},"reason":{},"ech":{}}})",
      finding.client.to_string(), json_version(finding.version), wire::to_hex(finding.dcid),
      finding.datagrams, finding.server_name ? json_string(*finding.server_name) : "null",
      finding.alpn.empty() ? "null" : "[" + joined(finding.alpn, json_string) + "]",
      finding.version_information ? json_information(*finding.version_information) : "null",
      to_string(finding.decision), finding.negotiated ? json_version(*finding.negotiated) : "null",
      json_string(finding.reason),
      finding.ech != negotiation::Ech::none ? json_string(to_string(finding.ech)) : "null");
}

std::string table_heading() {
  return table_line("CLIENT", "VERSION", "SERVER NAME", "ALPN", "AVAILABLE", "DECISION");
}

std::string to_table_row(const Finding& finding) {
  constexpr size_t kMaxProtocolsShown = 3;
  std::vector<std::string> alpn = finding.alpn;
  if (alpn.size() > kMaxProtocolsShown) {
    alpn.resize(kMaxProtocolsShown);
    alpn.back() = fmt::format("+{} more", finding.alpn.size() - kMaxProtocolsShown + 1);
  }
  std::string available;
  if (finding.version_information) {
    available = joined(finding.version_information->available, [](wire::Version version) {
      return wire::is_reserved(version) ? "grease" : wire::to_string(version);
    });
  }
  return table_line(
      finding.client.to_string(), wire::to_string(finding.version), name_of(finding),
      or_dash(joined(alpn, wire::printable)), or_dash(available),
      finding.negotiated
          ? fmt::format("accept in {}", wire::to_string(*finding.negotiated))
          : fmt::format("{}: {}", to_string(finding.decision), wire::printable(finding.reason)));
}

}  // namespace quicedge::app

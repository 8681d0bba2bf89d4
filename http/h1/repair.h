// Rewrites what sloppy servers send, and other proxies accept, into strict HTTP/1.1. Nothing is
// repaired that could change where a response ends.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace quicedge::http {

// Removes the first line, and returns it without its end. A bare LF is one too (RFC 9112 §2.2).
std::string_view take_line(std::string_view& text);

// Both take text that ends with its empty line.
std::optional<std::string> repaired_head(std::string_view head);
std::optional<std::string> repaired_trailers(std::string_view trailers);

// The size in a chunk's first line, which comes without its line end. Extensions are ignored.
std::optional<uint64_t> read_chunk_size(std::string_view line);

}  // namespace quicedge::http

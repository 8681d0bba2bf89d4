#pragma once

#include <zlib.h>

#include <cstdint>
#include <string>

#include "wire/bytes.h"

namespace quicedge::app {

// A file or standard input, decompressed if it is gzip. Unlike zlib's gzread, it returns a pipe's
// bytes as soon as they arrive, which a live capture needs.
class Input {
 public:
  // "-" is standard input. Throws std::system_error.
  explicit Input(const std::string& path);
  ~Input();
  Input(const Input&) = delete;
  Input& operator=(const Input&) = delete;

  // At least one byte, or none at the end.
  size_t read_some(wire::MutableBytes out);
  // Appends `count` bytes, or all that are left. Says whether there were enough.
  bool append(wire::Buffer& out, size_t count);

  // The read error that ended the input early, or empty.
  const std::string& fault() const { return fault_; }
  // Both count the file's own bytes. A pipe has a size of zero.
  uint64_t position() const { return position_; }
  uint64_t size() const { return size_; }

 private:
  bool fill();
  size_t inflate_some(wire::MutableBytes out);

  int descriptor_;
  uint64_t size_ = 0;
  uint64_t position_ = 0;
  wire::Buffer buffer_ = wire::Buffer(size_t{1} << 16);
  z_stream stream_{};  // its next_in and avail_in are the unread bytes, gzip or not
  bool compressed_ = false;
  std::string fault_;
};

}  // namespace quicedge::app

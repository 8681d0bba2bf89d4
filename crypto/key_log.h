#pragma once

#include <string>

namespace quicedge::crypto {

// The file of SSLKEYLOGFILE. Whoever reads it can decrypt the connections that it lists.
class KeyLog {
 public:
  // Opens for appending, readable by its owner alone. Throws std::system_error.
  explicit KeyLog(const std::string& path);
  KeyLog(const KeyLog&) = delete;
  KeyLog& operator=(const KeyLog&) = delete;
  ~KeyLog();

  // Uses one write() per line, so that the lines of several workers do not interleave.
  void append(std::string line) const;

 private:
  int descriptor_;
};

}  // namespace quicedge::crypto

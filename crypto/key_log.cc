#include "crypto/key_log.h"

#include <fcntl.h>
#include <unistd.h>

#include <system_error>
#include <tuple>

namespace quicedge::crypto {

KeyLog::KeyLog(const std::string& path)
    : descriptor_(open(path.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600)) {
  if (descriptor_ < 0) {
    throw std::system_error(errno, std::generic_category(), "cannot open SSLKEYLOGFILE " + path);
  }
}

KeyLog::~KeyLog() {
  close(descriptor_);
}

void KeyLog::append(std::string line) const {
  line += '\n';
  // a full disk must not fail a handshake
  std::ignore = write(descriptor_, line.data(), line.size());
}

}  // namespace quicedge::crypto

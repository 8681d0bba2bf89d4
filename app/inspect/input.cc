#include "app/inspect/input.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstring>
#include <system_error>

namespace quicedge::app {

Input::Input(const std::string& path)
    : descriptor_(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC)) {
  if (descriptor_ < 0) throw std::system_error(errno, std::generic_category());
  struct stat status{};
  if (fstat(descriptor_, &status) == 0 && S_ISREG(status.st_mode)) size_ = status.st_size;

  constexpr uint8_t kGzipMagic = 0x1f;  // no kind of capture starts with it
  constexpr int kGzipOnly = MAX_WBITS + 16;
  compressed_ = fill() && buffer_[0] == kGzipMagic && inflateInit2(&stream_, kGzipOnly) == Z_OK;
}

Input::~Input() {
  if (compressed_) inflateEnd(&stream_);
  close(descriptor_);
}

bool Input::fill() {
  if (stream_.avail_in > 0) return true;
  const ssize_t count = TEMP_FAILURE_RETRY(read(descriptor_, buffer_.data(), buffer_.size()));
  if (count < 0) fault_ = std::strerror(errno);
  if (count <= 0) return false;
  stream_.next_in = buffer_.data();
  stream_.avail_in = static_cast<uInt>(count);
  position_ += count;
  return true;
}

size_t Input::read_some(wire::MutableBytes out) {
  if (compressed_) return inflate_some(out);
  if (!fill()) return 0;
  const size_t count = std::min<size_t>(out.size(), stream_.avail_in);
  std::copy_n(stream_.next_in, count, out.begin());
  stream_.next_in += count;
  stream_.avail_in -= count;
  return count;
}

size_t Input::inflate_some(wire::MutableBytes out) {
  stream_.next_out = out.data();
  stream_.avail_out = static_cast<uInt>(out.size());
  while (fault_.empty() && stream_.avail_out == out.size()) {
    const int status = inflate(&stream_, Z_NO_FLUSH);
    if (status == Z_STREAM_END) {
      inflateReset(&stream_);  // another member may follow (RFC 1952 §2.2)
    } else if (status == Z_BUF_ERROR) {
      if (fill()) continue;
      if (stream_.total_in > 0) fault_ = "the gzip data is cut off";
      break;
    } else if (status != Z_OK) {
      fault_ = "the gzip data is corrupt";
    }
  }
  return out.size() - stream_.avail_out;
}

bool Input::append(wire::Buffer& out, size_t count) {
  out.resize(out.size() + count);
  while (count > 0) {
    const size_t got = read_some(wire::MutableBytes(out).last(count));
    if (got == 0) break;
    count -= got;
  }
  out.resize(out.size() - count);
  return count == 0;
}

}  // namespace quicedge::app

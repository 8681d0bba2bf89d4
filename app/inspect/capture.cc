#include "app/inspect/capture.h"

#include <pcap/pcap.h>

#include <array>
#include <stdexcept>

namespace quicedge::app {
namespace {

// draft-ietf-opsawg-pcapng §4.
enum BlockType : uint32_t {
  kInterface = 1,
  kObsoletePacket = 2,
  kSimplePacket = 3,
  kEnhancedPacket = 6,
  kSection = 0x0a0d0d0a,
};
constexpr size_t kMinBlockSize = 12;
constexpr size_t kMaxBlockSize = size_t{16} << 20;  // as in libpcap
constexpr size_t kMaxInterfaces = 65536;

}  // namespace

Capture::Capture(Input& input) : input_(input), handle_(nullptr, pcap_close) {
  if (input_.append(block_, kMinBlockSize) && field(0, 4) == kSection) {
    in_blocks_ = true;
    load_block();
  }
  const cookie_io_functions_t functions{.read = [](void* self, char* out, size_t size) -> ssize_t {
    return static_cast<Capture*>(self)->serve({reinterpret_cast<uint8_t*>(out), size});
  }};
  FILE* stream = fopencookie(this, "r", functions);
  if (stream == nullptr) throw std::bad_alloc();
  std::array<char, PCAP_ERRBUF_SIZE> error{};
  handle_.reset(pcap_fopen_offline(stream, error.data()));
  if (handle_) return;
  std::fclose(stream);
  if (!input_.fault().empty()) throw std::runtime_error(input_.fault());
  if (input_.position() == 0) throw std::runtime_error("it is empty");
  throw std::runtime_error(std::string("it is not pcap or pcapng, plain or gzip (") + error.data() +
                           ")");
}

uint32_t Capture::field(size_t offset, size_t width) const {
  uint32_t value = 0;
  for (size_t i = 0; i < width; ++i) {
    value = value << 8 | block_[offset + (big_endian_ ? i : width - 1 - i)];
  }
  return value;
}

// Malformed blocks are passed on unchanged, for libpcap to detect and report.
void Capture::load_block() {
  in_blocks_ = false;
  if (!input_.append(block_, kMinBlockSize - block_.size())) return;
  if (field(0, 4) == kSection) {
    big_endian_ = block_[8] == 0x1a;
    interfaces_.clear();
  }
  const uint32_t type = field(0, 4);
  const size_t size = field(4, 4);
  if (size < kMinBlockSize || size > kMaxBlockSize) return;
  if (!input_.append(block_, size - kMinBlockSize)) return;
  in_blocks_ = true;

  if (type == kInterface && size >= 20 && interfaces_.size() < kMaxInterfaces) {
    interfaces_.push_back(static_cast<int>(field(8, 2)));
    std::fill_n(block_.begin() + 8, 8, 0);  // the link type and the snap length
  } else if (type == kEnhancedPacket || type == kObsoletePacket || type == kSimplePacket) {
    const size_t interface = type == kSimplePacket ? 0 : field(8, type == kObsoletePacket ? 2 : 4);
    link_types_.push_back(interface < interfaces_.size() ? interfaces_[interface] : -1);
  }
}

size_t Capture::serve(wire::MutableBytes out) {
  if (served_ == block_.size()) {
    if (!in_blocks_) return input_.read_some(out);
    block_.clear();
    served_ = 0;
    load_block();
  }
  const size_t count = std::min(out.size(), block_.size() - served_);
  std::copy_n(block_.begin() + served_, count, out.begin());
  served_ += count;
  return count;
}

std::optional<Frame> Capture::next() {
  pcap_pkthdr* header = nullptr;
  const uint8_t* bytes = nullptr;
  const int status = pcap_next_ex(handle_.get(), &header, &bytes);
  if (status != 1) {
    fault_ = input_.fault();
    if (fault_.empty() && status == PCAP_ERROR) fault_ = pcap_geterr(handle_.get());
    return std::nullopt;
  }
  Frame frame{.link_type = pcap_datalink(handle_.get()), .bytes = {bytes, header->caplen}};
  if (!link_types_.empty()) {
    frame.link_type = link_types_.front();
    link_types_.pop_front();
  }
  // Clamped, so that a damaged time stamp cannot overflow a count of nanoseconds.
  frame.time = std::chrono::seconds(std::clamp<int64_t>(header->ts.tv_sec, 0, UINT32_MAX)) +
               std::chrono::microseconds(std::clamp<int64_t>(header->ts.tv_usec, 0, 999'999));
  return frame;
}

}  // namespace quicedge::app

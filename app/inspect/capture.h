#pragma once

#include <deque>
#include <memory>

#include "app/inspect/input.h"
#include "base/instant.h"

struct pcap;

namespace quicedge::app {

struct Frame {
  int link_type = 0;  // a DLT_ or LINKTYPE_ number
  base::Duration time{};
  wire::Bytes bytes;  // valid until the next frame is read
};

// The frames of a pcap or pcapng file, read by libpcap.
//
// libpcap refuses a pcapng file whose interfaces differ in link type or snap length, which is what
// Wireshark writes for several interfaces. So the blocks pass through here on their way to it: we
// show it equal interfaces, and note the true link type of each frame.
class Capture {
 public:
  // Throws std::exception if it is not a capture.
  explicit Capture(Input& input);

  std::optional<Frame> next();
  // After the last frame: the read error, if the file is truncated or corrupt.
  const std::string& fault() const { return fault_; }

 private:
  size_t serve(wire::MutableBytes out);
  void load_block();
  uint32_t field(size_t offset, size_t width) const;

  Input& input_;
  wire::Buffer block_;
  size_t served_ = 0;  // of block_
  bool in_blocks_ = false;
  bool big_endian_ = false;
  std::vector<int> interfaces_;  // their link types
  std::deque<int> link_types_;   // of the frames that libpcap has yet to return
  std::unique_ptr<pcap, void (*)(pcap*)> handle_;
  std::string fault_;
};

}  // namespace quicedge::app

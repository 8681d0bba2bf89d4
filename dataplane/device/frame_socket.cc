#include "dataplane/device/frame_socket.h"

#include <rte_mbuf.h>
#include <sys/socket.h>
#include <algorithm>
#include <array>
#include "dataplane/frame/parser.h"

namespace quicedge::dataplane {

namespace {

struct Messages {
  std::array<iovec, kBurst> parts;
  std::array<mmsghdr, kBurst> headers;

  void set(size_t index, rte_mbuf* frame, size_t size) {
    parts[index] = {rte_pktmbuf_mtod(frame, void*), size};
    headers[index] = {.msg_hdr = {.msg_iov = &parts[index], .msg_iovlen = 1}};
  }
};

}  // namespace

ReceivedFrames receive_frames(int socket, rte_mempool* buffers, std::span<rte_mbuf*> frames) {
  const size_t room = std::min(frames.size(), kBurst);
  if (rte_pktmbuf_alloc_bulk(buffers, frames.data(), room) != 0) return {};
  Messages messages;
  for (size_t i = 0; i < room; ++i) messages.set(i, frames[i], rte_pktmbuf_tailroom(frames[i]));
  const int count = recvmmsg(socket, messages.headers.data(), room, MSG_DONTWAIT, nullptr);

  ReceivedFrames result;
  for (int i = 0; i < count && !result.closed; ++i) {
    const mmsghdr& header = messages.headers[i];
    result.closed = header.msg_len == 0;
    frames[i]->pkt_len = frames[i]->data_len = header.msg_len;
    if (!result.closed) ++result.count;
  }
  rte_pktmbuf_free_bulk(frames.data() + result.count, room - result.count);
  return result;
}

size_t send_frames(int socket, std::span<rte_mbuf*> frames) {
  const size_t count = std::min(frames.size(), kBurst);
  Messages messages;
  for (size_t i = 0; i < count; ++i) messages.set(i, frames[i], frames[i]->data_len);
  const int sent = sendmmsg(socket, messages.headers.data(), count, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (sent <= 0) return 0;
  rte_pktmbuf_free_bulk(frames.data(), sent);
  return sent;
}

}  // namespace quicedge::dataplane

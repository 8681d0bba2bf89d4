#include "dataplane/old_processes.h"

#include <rte_mbuf.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <system_error>
#include "dataplane/device/frame_socket.h"
#include "dataplane/frame/parser.h"
#include "dataplane/transmitter.h"

namespace quicedge::dataplane {

void OldProcessLinks::set(OldProcesses processes) {
  base::Descriptor epoll(processes.empty() ? -1 : epoll_create1(EPOLL_CLOEXEC));
  for (size_t index = 0; index < processes.size(); ++index) {
    const std::vector<base::Descriptor>& sockets = processes[index]->sockets;
    for (size_t worker = self_; worker < sockets.size(); worker += workers_) {
      epoll_event event{.events = EPOLLIN, .data = {.u64 = index * kMaxWorkers + worker}};
      if (epoll_ctl(epoll.get(), EPOLL_CTL_ADD, sockets[worker].get(), &event) != 0) {
        throw std::system_error(errno, std::generic_category(), "epoll_ctl");
      }
    }
  }
  epoll_ = std::move(epoll);
  processes_ = std::move(processes);
}

std::optional<uint32_t> OldProcessLinks::find(uint64_t name) const {
  for (uint32_t index = 0; index < processes_.size(); ++index) {
    if (processes_[index]->name == name && !processes_[index]->has_exited()) return index;
  }
  return std::nullopt;
}

bool OldProcessLinks::forward(uint32_t index, unsigned worker, wire::MutableBytes frame) {
  const OldProcess& process = *processes_[index];
  std::ranges::copy(process.mac, frame.begin());  // it may have had another device
  const int socket = process.sockets[worker % process.sockets.size()].get();
  if (send(socket, frame.data(), frame.size(), MSG_DONTWAIT | MSG_NOSIGNAL) < 0) return false;
  forwarded_.add();
  return true;
}

bool OldProcessLinks::relay(const Queue& queue, Transmitter& transmitter) {
  std::array<epoll_event, 8> events;
  const int ready = epoll_wait(epoll_.get(), events.data(), events.size(), 0);
  // While the device is behind, frames stay in the sockets, and so the senders wait.
  for (int i = 0; i < ready && transmitter.has_room(); ++i) {
    OldProcess& process = *processes_[events[i].data.u64 / kMaxWorkers];
    const unsigned worker = events[i].data.u64 % kMaxWorkers;
    const int socket = process.sockets[worker].get();
    std::array<rte_mbuf*, kBurst> frames;
    const auto [count, closed] = receive_frames(socket, queue.buffers, frames);
    for (rte_mbuf* frame : std::span(frames).first(count)) {
      std::ranges::copy(queue.mac, rte_pktmbuf_mtod(frame, uint8_t*) + queue.mac.size());
      transmitter.send_frame(frame);
    }
    relayed_.add(count);
    if (closed) {
      epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, socket, nullptr);
      process.closed_sockets |= uint64_t{1} << worker;
    }
  }
  return ready > 0;
}

void OldProcessLinks::report(base::MetricSink& sink) const {
  constexpr std::string_view kName = "old_process_frames_total";
  constexpr std::string_view kHelp =
      "Frames carried to and from the processes that upgrades have replaced.";
  sink.counter(kName, kHelp, {{"direction", "receive"}}, forwarded_.value());
  sink.counter(kName, kHelp, {{"direction", "transmit"}}, relayed_.value());
}

}  // namespace quicedge::dataplane

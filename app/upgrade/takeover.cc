#include "app/upgrade/takeover.h"

#include <sys/socket.h>
#include <system_error>
#include "app/run/service_manager.h"
#include "base/shared_memory.h"
#include "dataplane/device/shared_device.h"

namespace quicedge::app {

namespace {

constexpr base::Duration kPatience = std::chrono::seconds(30);

}  // namespace

Takeover::Takeover(const std::string& socket)
    : Takeover(ask(socket, {{"type", "upgrade"}, {"invocation", systemd_invocation()}})) {}

Takeover::Takeover(ControlReply reply)
    : channel_(std::move(reply.channel)), legacy_(receive_legacy(channel_, reply.message)) {
  // Now, since large buffers need privileges.
  for (unsigned worker = 0; worker < legacy_.workers; ++worker) {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0) {
      throw std::system_error(errno, std::generic_category(), "socketpair");
    }
    legacy_.process->sockets.emplace_back(ends[0]);
    far_ends_.emplace_back(ends[1]);
    for (const int end : ends) dataplane::enlarge_buffer(end, SO_SNDBUFFORCE, SO_SNDBUF);
  }
}

dataplane::OldProcesses Takeover::old_processes() const {
  dataplane::OldProcesses all = legacy_.older;
  all.push_back(legacy_.process);
  return all;
}

uint8_t Takeover::generation() const {
  const dataplane::OldProcesses running = old_processes();
  auto next = static_cast<uint8_t>(legacy_.process->name);
  const auto has_it = [&](const auto& process) {
    return static_cast<uint8_t>(process->name) == next;
  };
  while (std::ranges::any_of(running, has_it)) ++next;
  return next;
}

std::vector<wire::Endpoint> Takeover::retiring(const dataplane::Settings& device) const {
  std::vector<wire::Endpoint> known = device.endpoints();
  const auto configured = std::ssize(known);
  for (const wire::Endpoint& endpoint : legacy_.process->endpoints) {
    if (std::ranges::count(known, endpoint) == 0) known.push_back(endpoint);
  }
  if (known.size() > 2 * dataplane::kMaxListeners) {
    throw std::runtime_error(
        "too many removed listeners are still in use; upgrade again when the old processes have "
        "exited");
  }
  return {known.begin() + configured, known.end()};
}

edge::SavedState Takeover::switch_over(bool exclusive) {
  std::vector<int> sockets(far_ends_.size());
  std::ranges::transform(far_ends_, sockets.begin(), &base::Descriptor::get);
  channel_.send({{"type", "switch"}, {"exclusive", exclusive}}, sockets);
  far_ends_.clear();
  auto reply = channel_.receive(kPatience);
  if (!reply || !reply->is("state"))
    throw std::runtime_error(
        "the old process has not handed over; see its log, and whether it is still running");
  const base::SharedMemory memory(std::move(reply->descriptors.at(0)));
  auto state = edge::decode_saved_state(memory.bytes());
  if (!state) throw std::runtime_error("the old process's state is malformed");
  return std::move(*state);
}

void Takeover::confirm() {
  channel_.send({{"type", "serving"}});
  // If it has died instead, there is no other process to serve.
  auto reply = channel_.receive(kPatience);
  reload_wanted_ = reply && reply->body["reload"] == true;
  if (reply && !reply->is("released"))
    throw std::runtime_error("the old process has taken the device back; see its log");
}

}  // namespace quicedge::app

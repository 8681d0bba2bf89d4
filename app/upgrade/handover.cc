#include "app/upgrade/handover.h"

#include <csignal>
#include <thread>
#include "base/log.h"
#include "base/shared_memory.h"
#include "dataplane/device/error.h"

namespace quicedge::app {

namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// How long the new process may take: to prepare, and then to serve. Clients wait during the latter.
constexpr base::Duration kPreparation = 60s;
constexpr base::Duration kSwitch = 2s;
constexpr base::Duration kSwitchPerFlow = 20us;
constexpr base::Duration kExclusiveSwitch = 60s;

}  // namespace

Handover::Handover(Channel channel, Instance& instance)
    : channel_(std::move(channel)), instance_(instance), deadline_(Clock::now() + kPreparation) {}

Handover::Outcome Handover::advance() {
  std::string failure;
  try {
    auto message = channel_.receive();
    if (message && message->is("serving") && switched_) return Outcome::taken_over;
    if (message && message->is("switch") && !switched_) switch_over(std::move(*message));
    if (channel_.is_closed()) failure = "the new process has exited";
    if (failure.empty() && Clock::now() > deadline_) {
      failure = "the new process has taken too long";
      // With some drivers, frames go to it for as long as it exists.
      if (new_process() > 0) kill(new_process(), SIGKILL);
    }
  } catch (const std::exception& error) {
    failure = error.what();
  }
  if (failure.empty()) return Outcome::pending;
  cancel(failure);
  return Outcome::failed;
}

void Handover::switch_over(ControlMessage request) {
  const bool exclusive = request.body.at("exclusive").as_bool();
  if (request.descriptors.size() != instance_.dataplane().settings().workers) {
    throw std::runtime_error("the new process has sent the wrong number of sockets");
  }
  switched_ = true;
  edge::SavedState state = instance_.hand_over(std::move(request.descriptors));
  const auto flows = std::ssize(state.flows.flows);
  const wire::Buffer encoded = edge::encode(std::move(state));
  const base::SharedMemory memory(encoded.size());
  std::ranges::copy(encoded, memory.bytes().begin());
  if (exclusive) instance_.dataplane().close_device();
  channel_.send({{"type", "state"}}, std::array{memory.descriptor()});
  deadline_ = Clock::now() + (exclusive ? kExclusiveSwitch : kSwitch) + flows * kSwitchPerFlow;
}

void Handover::cancel(std::string_view why) {
  channel_.send({{"type", "cancelled"}});
  // The kernel frees a device some time after the process that had it has ended.
  for (int attempts = 50; switched_; --attempts) {
    try {
      instance_.dataplane().take_back();
      switched_ = false;
    } catch (const dataplane::DeviceError&) {
      if (attempts == 0) throw;
      std::this_thread::sleep_for(100ms);
    }
  }
  base::log_error("The upgrade has failed, and this process keeps the device: {}", why);
}

void Handover::release(bool reload_wanted) {
  instance_.retire();
  channel_.send({{"type", "released"}, {"reload", reload_wanted}});
}

}  // namespace quicedge::app

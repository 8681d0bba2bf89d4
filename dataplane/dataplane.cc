#include "dataplane/dataplane.h"

#include <deque>
#include <mutex>

#include "dataplane/checkup/checkup.h"
#include "dataplane/device/port.h"
#include "dataplane/worker_thread.h"

namespace quicedge::dataplane {

struct Dataplane::State {
  explicit State(const Settings& settings)
      : port(settings), mac(port.device().mac()), inboxes(settings.workers) {
    std::vector<wire::IpAddress> answered;
    for (const wire::Endpoint& listener : settings.endpoints()) {
      if (port.device().answers_for(listener.address)) answered.push_back(listener.address);
    }
    for (unsigned i = 0; i < settings.workers; ++i) {
      workers.emplace_back(settings, port.queue(i), LinkResponder(mac, answered), inboxes);
    }
  }

  void set_serving(bool value) {
    const std::lock_guard lock(mutex);
    serving = value;
  }

  Port port;
  const wire::MacAddress mac;
  std::vector<Inbox> inboxes;
  std::deque<WorkerThread> workers;

  std::mutex mutex;  // among the threads that ask and control; no worker takes it
  bool serving = false;
};

Dataplane::Dataplane(const Settings& settings) {
  for (const Finding& finding : examine(settings)) {
    if (finding.level == Finding::Level::failure) throw DeviceError(finding.sentence());
  }
  state_ = std::make_unique<State>(settings);
  state_->port.device().set_barrier([state = state_.get()] {
    for (WorkerThread& worker : state->workers) worker.await_turn();
  });
}

Dataplane::~Dataplane() {
  stop();
  state_->port.device().set_barrier(nullptr);
}

void Dataplane::start(const ServiceFactory& factory) {
  try {
    for (WorkerThread& worker : state_->workers) worker.start(factory);
  } catch (...) {
    stop();
    throw;
  }
  state_->set_serving(true);
}

void Dataplane::stop() {
  state_->set_serving(false);
  for (WorkerThread& worker : state_->workers) worker.ask_to_stop();
  for (WorkerThread& worker : state_->workers) worker.join();
}

void Dataplane::for_each_service(const std::function<void(Service&)>& task) {
  if (!state_->serving) return;
  for (WorkerThread& worker : state_->workers) worker.run_task(task);
}

void Dataplane::report(base::MetricSink& sink) const {
  const std::lock_guard lock(state_->mutex);
  state_->port.report(sink);
  for (const WorkerThread& worker : state_->workers) worker.report(sink, state_->serving);
}

std::vector<base::Instant> Dataplane::heartbeats() const {
  std::vector<base::Instant> beats(state_->workers.size());
  std::ranges::transform(state_->workers, beats.begin(), &WorkerThread::heartbeat);
  return beats;
}

bool Dataplane::link_is_up() const {
  const std::lock_guard lock(state_->mutex);
  return state_->port.device().link_is_up() && !state_->port.device().is_gone();
}

bool Dataplane::device_is_gone() const {
  const std::lock_guard lock(state_->mutex);
  return state_->port.device().is_gone();
}

wire::MacAddress Dataplane::mac() const {
  return state_->mac;
}

}  // namespace quicedge::dataplane

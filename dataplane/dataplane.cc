#include "dataplane/dataplane.h"

#include <poll.h>
#include <sys/socket.h>

#include <deque>
#include <mutex>

#include "base/log.h"
#include "dataplane/device/port.h"
#include "dataplane/frame/discovery.h"
#include "dataplane/worker_thread.h"

namespace quicedge::dataplane {

namespace {

// As the kernel's own watchdog has it.
constexpr base::Duration kTransmitTimeout = std::chrono::seconds(5);
constexpr int kUnsolicitedReports = 2;  // RFC 3810 §6.1

base::Now now() {
  return {std::chrono::steady_clock::now(), std::chrono::system_clock::now()};
}

}  // namespace

struct Dataplane::State {
  State(Settings wanted, Inheritance* inheritance)
      : settings(std::move(wanted)),
        standby(inheritance != nullptr),
        port(settings, inheritance),
        mac(port.device().mac()),
        inboxes(settings.workers) {
    for (unsigned i = 0; i < settings.workers; ++i) {
      const int interim = port.device().interim_socket(i);
      workers.emplace_back(settings, interim < 0 ? port.queue(i) : port.queue(i).through(interim),
                           responder(), inboxes);
    }
  }

  LinkResponder responder() const {
    std::vector<wire::IpAddress> answered;
    for (const wire::Endpoint& listener : settings.endpoints()) {
      if (port.device().answers_for(listener.address)) answered.push_back(listener.address);
    }
    return {mac, answered};
  }

  void set_barrier() {
    port.device().set_barrier([this] {
      for (WorkerThread& worker : workers) worker.await_turn();
    });
  }

  void for_each_worker(const std::function<void(Worker&)>& task) {
    for (WorkerThread& worker : workers) worker.run_task(task);
  }

  void set_serving(bool value) {
    const std::lock_guard lock(mutex);
    serving = value;
  }

  void follow_link() {
    const std::lock_guard lock(mutex);
    if (!port.device().link_is_up()) {
      link_up_since = base::kNever;
    } else if (link_up_since == base::kNever) {
      link_up_since = now().steady;
      reports_due = kUnsolicitedReports;
    }
  }

  void report_groups() {
    const std::vector<wire::Buffer> reports = responder().answer(MldQuery{});
    if (reports.empty()) return;
    workers.front().run_task([&](Worker& worker) {
      for (const wire::Buffer& report : reports) worker.send_copy(report);
    });
  }

  bool is_stuck() const {
    return settings.driver == Driver::pci && std::ranges::any_of(workers, [&](const auto& worker) {
             return worker.stuck_for(link_up_since) >= kTransmitTimeout;
           });
  }

  void reset_device(std::string_view reason) {
    base::log_warning("Resetting {}: {}", settings.device, reason);
    for (WorkerThread& worker : workers) worker.set_standby(true);
    try {
      const std::lock_guard lock(mutex);
      resets.add();
      has_failed = true;
      port.reset(settings);
      has_failed = false;
    } catch (const DeviceError& error) {
      // What the workers send as they stop must not reach the closed port.
      nowhere = base::Descriptor(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
      for_each_worker(
          [this](Worker& worker) { worker.set_queue(worker.queue().through(nowhere.get())); });
      return base::log_error("The reset has failed. {}", error.what());
    }
    link_up_since = base::kNever;
    for_each_worker([this](Worker& worker) { worker.set_queue(port.queue(worker.queue().index)); });
    for (WorkerThread& worker : workers) worker.set_standby(false);
    base::log_info("{} has been reset", settings.device);
  }

  Settings settings;
  const bool standby;
  OldProcesses old_processes;
  std::vector<base::Descriptor> new_process;  // its sockets, once it has the device
  base::Descriptor nowhere;
  Port port;
  const wire::MacAddress mac;
  std::vector<Inbox> inboxes;
  std::deque<WorkerThread> workers;

  base::Instant link_up_since = base::kNever;
  base::Instant next_maintenance;
  int reports_due = 0;
  base::Counter resets;

  std::mutex mutex;  // among the threads that ask and control; no worker takes it
  bool serving = false;
  bool has_failed = false;  // to come back from a reset
};

Dataplane::Dataplane(const Settings& settings, Inheritance* inheritance) {
  state_ = std::make_unique<State>(settings, inheritance);
  state_->set_barrier();
}

Dataplane::~Dataplane() {
  stop();
  if (state_->port.is_open()) state_->port.device().set_barrier(nullptr);
}

void Dataplane::start(const ServiceFactory& factory) {
  try {
    for (WorkerThread& worker : state_->workers) worker.start(factory, state_->standby);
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
  state_->for_each_worker([&](Worker& worker) { task(*worker.service()); });
}

void Dataplane::maintain() {
  State& state = *state_;
  // On a shared interface, all of this is the kernel's work.
  const bool is_the_kernels =
      state.settings.driver == Driver::af_packet || state.settings.driver == Driver::af_xdp;
  if (is_the_kernels || !state.serving || !state.port.is_open() || !state.new_process.empty() ||
      now().steady < state.next_maintenance) {
    return;
  }
  state.next_maintenance = now().steady + std::chrono::milliseconds(500);
  if (state.port.device().maintain()) return state.reset_device("its driver has asked for that");
  state.follow_link();
  if (state.is_stuck()) return state.reset_device("a transmit queue has been stuck for 5 s");
  if (state.reports_due > 0) {
    --state.reports_due;
    state.report_groups();
  }
}

Inheritance Dataplane::bequeath() const {
  Inheritance inheritance{state_->settings.driver, state_->settings.device, state_->mac};
  for (const auto& [name, number] : state_->port.device().descriptors()) {
    inheritance.descriptors[name] = base::Descriptor::duplicate(number);
  }
  return inheritance;
}

void Dataplane::start_receiving() {
  state_->port.device().set_receiving(true);
}

void Dataplane::hand_over(std::vector<base::Descriptor> sockets) {
  state_->new_process = std::move(sockets);
  state_->port.device().set_receiving(false);
  state_->for_each_worker([this](Worker& worker) {
    worker.empty_queue(now());
    worker.old_processes().set({});
    worker.set_queue(worker.queue().through(state_->new_process.at(worker.queue().index).get()));
  });
}

void Dataplane::take_over(OldProcesses old_processes) {
  state_->old_processes = std::move(old_processes);
  state_->for_each_worker(
      [this](Worker& worker) { worker.old_processes().set(state_->old_processes); });
  for (WorkerThread& worker : state_->workers) worker.set_standby(false);
}

void Dataplane::take_back() {
  Port& port = state_->port;
  if (const std::lock_guard lock(state_->mutex); !port.is_open()) {
    Inheritance own{state_->settings.driver, state_->settings.device, state_->mac};
    port.open(state_->settings, &own);
    state_->set_barrier();
  }
  port.device().set_receiving(true);
  state_->for_each_worker([&](Worker& worker) {
    const unsigned index = worker.queue().index;
    const int interim = port.device().interim_socket(index);
    worker.set_queue(interim < 0 ? port.queue(index) : port.queue(index).through(interim));
    worker.old_processes().set(state_->old_processes);
  });
  state_->new_process.clear();
}

void Dataplane::close_device() {
  const std::lock_guard lock(state_->mutex);
  if (state_->port.is_open()) state_->port.device().set_barrier(nullptr);
  state_->port.close();
}

void Dataplane::retire() {
  close_device();
  state_->old_processes.clear();
}

void Dataplane::take_over_queues() {
  Device& device = state_->port.device();
  if (device.interim_socket(0) < 0) return;
  device.take_over_queues();
  state_->for_each_worker([this](Worker& worker) {
    worker.empty_queue(now());
    worker.set_queue(state_->port.queue(worker.queue().index));
  });
  device.close_interim_sockets();
  const std::lock_guard lock(state_->mutex);
  state_->port.refresh_features();
}

Dataplane::Link Dataplane::link_to_new_process() const {
  pollfd link{state_->new_process.front().get(), POLLRDHUP};
  if (poll(&link, 1, 0) <= 0) return Link::open;
  return (link.revents & POLLHUP) != 0 ? Link::closed : Link::closing;
}

void Dataplane::dismiss_old_processes() const {
  for (const auto& process : state_->old_processes)
    shutdown(process->sockets.front().get(), SHUT_WR);
}

void Dataplane::announce_addresses() {
  state_->workers.front().run_task([this](Worker& worker) {
    for (const wire::Endpoint& endpoint : state_->settings.endpoints()) {
      if (state_->port.device().answers_for(endpoint.address))
        worker.send_copy(write_announcement(state_->mac, endpoint.address));
    }
  });
}

const OldProcesses& Dataplane::old_processes() const {
  return state_->old_processes;
}

OldProcesses Dataplane::collect_exited() {
  OldProcesses& all = state_->old_processes;
  if (!state_->new_process.empty() || std::ranges::none_of(all, &OldProcess::has_exited)) return {};
  OldProcesses running;
  OldProcesses exited;
  for (const auto& process : all) (process->has_exited() ? exited : running).push_back(process);
  state_->for_each_worker([&](Worker& worker) { worker.old_processes().set(running); });
  all = std::move(running);
  return exited;
}

const Settings& Dataplane::settings() const {
  return state_->settings;
}

void Dataplane::release_retiring() {
  const std::vector<wire::Endpoint> retiring = std::exchange(state_->settings.retiring, {});
  const std::vector<wire::Endpoint> kept = state_->settings.endpoints();
  state_->for_each_worker([&](Worker& worker) { worker.set_addresses(kept, state_->responder()); });
  for (const wire::Endpoint& endpoint : retiring) {
    state_->port.device().release(
        endpoint, std::ranges::count(kept, endpoint.address, &wire::Endpoint::address) == 0);
  }
}

void Dataplane::report(base::MetricSink& sink) const {
  const std::lock_guard lock(state_->mutex);
  if (state_->port.is_open()) state_->port.report(sink);
  sink.counter("device_resets_total", "Times that the NIC has been reset.", {},
               state_->resets.value());
  for (const WorkerThread& worker : state_->workers) worker.report(sink, state_->serving);
}

std::vector<base::Instant> Dataplane::heartbeats() const {
  std::vector<base::Instant> beats(state_->workers.size());
  std::ranges::transform(state_->workers, beats.begin(), &WorkerThread::heartbeat);
  return beats;
}

bool Dataplane::link_is_up() const {
  const std::lock_guard lock(state_->mutex);
  return state_->port.is_open() && state_->port.device().link_is_up() &&
         !state_->port.device().is_gone();
}

bool Dataplane::device_is_gone() const {
  const std::lock_guard lock(state_->mutex);
  return state_->has_failed || (state_->port.is_open() && state_->port.device().is_gone());
}

Features Dataplane::features() const {
  const std::lock_guard lock(state_->mutex);
  return state_->port.features();
}

wire::MacAddress Dataplane::mac() const {
  return state_->mac;
}

}  // namespace quicedge::dataplane

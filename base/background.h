#pragma once

#include <condition_variable>
#include <exception>
#include <memory>
#include <optional>
#include <utility>

#include "base/service_thread.h"

namespace quicedge::base {

// Work that may block for long, such as a DNS lookup, on a thread of its own. Destroying this
// object abandons it, so the work must own all that it uses.
template <typename Result>
class Background {
 public:
  // Throws std::system_error if no thread can be started.
  Background(const char* name, auto work) {
    start_service_thread(name, [state = state_, work = std::move(work)](const std::stop_token&) {
      std::optional<Result> result;
      std::exception_ptr error;
      try {
        result.emplace(work());
      } catch (...) {
        error = std::current_exception();
      }
      const std::lock_guard lock(state->mutex);
      state->result = std::move(result);
      state->error = std::move(error);
      state->finished.notify_all();
    }).detach();
  }

  bool is_finished() const {
    const std::lock_guard lock(state_->mutex);
    return state_->is_finished();
  }

  // Waits for the result, or throws what the work threw. Call it once.
  Result take() {
    std::unique_lock lock(state_->mutex);
    state_->finished.wait(lock, [this] { return state_->is_finished(); });
    if (state_->error) std::rethrow_exception(std::exchange(state_->error, nullptr));
    return std::move(*state_->result);
  }

 private:
  struct State {
    std::mutex mutex;
    std::condition_variable finished;
    std::optional<Result> result;
    std::exception_ptr error;

    bool is_finished() const { return result || error; }
  };

  std::shared_ptr<State> state_ = std::make_shared<State>();
};

}  // namespace quicedge::base

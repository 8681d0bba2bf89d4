#include "passthrough/mail.h"

#include <boost/lockfree/queue.hpp>

namespace quicedge::passthrough {

struct Mail::Box : boost::lockfree::queue<Note, boost::lockfree::capacity<4096>> {};

Mail::Mail(unsigned workers) : boxes_(workers) {
  for (auto& box : boxes_) box = std::make_unique<Box>();
}

Mail::~Mail() = default;

bool Mail::put(unsigned worker, const Note& note) {
  return boxes_[worker]->bounded_push(note);
}

bool Mail::take(unsigned worker, Note& note) {
  return boxes_[worker]->pop(note);
}

void Courier::post(unsigned worker, const Note& note) {
  if (waiting_[worker].empty() && mail_->put(worker, note)) return;
  waiting_[worker].push_back(note);
  ++backlog_;
}

void Courier::retry() {
  for (unsigned worker = 0; backlog_ > 0 && worker < workers(); ++worker) {
    auto& notes = waiting_[worker];
    for (; !notes.empty() && mail_->put(worker, notes.front()); --backlog_) notes.pop_front();
  }
}

}  // namespace quicedge::passthrough

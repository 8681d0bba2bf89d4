// The little that workers tell one another, beside the frames that they steer.
#pragma once

#include <deque>
#include <memory>

#include "passthrough/id_mark.h"
#include "wire/address.h"

namespace quicedge::passthrough {

struct Note {
  enum class Kind : uint8_t { add_id, remove_id, neighbour };

  Kind kind{};
  wire::MacAddress mac{};  // of the neighbour at `address`
  wire::IpAddress address;
  uint32_t server = 0;  // that issued `id`
  IdMark id;
};

// A lock-free box for each worker. A note wakes nobody: its reader looks before any burst.
class Mail {
 public:
  explicit Mail(unsigned workers);
  ~Mail();

  bool put(unsigned worker, const Note& note);
  bool take(unsigned worker, Note& note);

 private:
  struct Box;
  std::vector<std::unique_ptr<Box>> boxes_;
};

// One worker's end. Notes wait here while a box is full, so none is lost or overtaken.
class Courier {
 public:
  Courier(std::shared_ptr<Mail> mail, unsigned self, unsigned workers)
      : mail_(std::move(mail)), self_(self), waiting_(workers) {}

  unsigned self() const { return self_; }
  unsigned workers() const { return waiting_.size(); }

  void post(unsigned worker, const Note& note);
  bool take(Note& note) { return mail_ && mail_->take(self_, note); }
  void retry();
  size_t backlog() const { return backlog_; }

 private:
  std::shared_ptr<Mail> mail_;
  unsigned self_;
  std::vector<std::deque<Note>> waiting_;
  size_t backlog_ = 0;
};

}  // namespace quicedge::passthrough

#include "http/h3/send_buffer.h"

#include <utility>

namespace quicedge::http::h3 {

SendBuffer::~SendBuffer() {
  while (first_ != nullptr) drop_first();
}

// A block's bytes follow it in the same allocation.
SendBuffer::Block& SendBuffer::add_block(size_t capacity) {
  auto* memory = static_cast<uint8_t*>(operator new(sizeof(Block) + capacity));
  last_ = last_->next = new (memory) Block{memory + sizeof(Block), 0, capacity};
  return *last_;
}

void SendBuffer::drop_first() {
  Block* block = std::exchange(first_, first_->next);
  if (block == &own_) return;
  std::destroy_at(block);
  operator delete(block);
}

wire::MutableBytes SendBuffer::space(size_t minimum, size_t wanted) {
  if (last_->capacity - last_->size < minimum) add_block(wanted);
  return {last_->data + last_->size, last_->capacity - last_->size};
}

void SendBuffer::commit(size_t count) {
  last_->size += count;
  size_ += count;
  unsent_ += count;
}

void SendBuffer::append(wire::Bytes data) {
  while (!data.empty()) {
    // Blocks grow with the backlog, so that many small writes need few, and one needs a small one.
    const wire::MutableBytes room = space(1, std::max(data.size(), std::min(size_, kBlockSize)));
    const size_t count = std::min(data.size(), room.size());
    wire::move_bytes(data.first(count), room.data());
    commit(count);
    data = data.subspan(count);
  }
}

void SendBuffer::append_shared(wire::Bytes data, std::shared_ptr<const void> owner) {
  Block& block = add_block(0);
  block.data = const_cast<uint8_t*>(data.data());  // it is full, so nothing writes to it
  block.capacity = data.size();
  block.owner = std::move(owner);
  commit(data.size());
}

size_t SendBuffer::peek(std::span<iovec> parts) const {
  size_t count = 0;
  size_t offset = sent_;
  for (const Block* block = next_; block != nullptr && count < parts.size(); block = block->next) {
    if (block->size > offset) parts[count++] = {block->data + offset, block->size - offset};
    offset = 0;
  }
  return count;
}

void SendBuffer::mark_sent(size_t count) {
  unsent_ -= count;
  for (sent_ += count; sent_ > next_->size; next_ = next_->next) sent_ -= next_->size;
}

void SendBuffer::acknowledge(size_t count) {
  size_ -= count;
  if (size_ == 0) {
    while (first_ != nullptr) drop_first();
    own_.size = acknowledged_ = sent_ = 0;
    own_.next = nullptr;
    first_ = next_ = last_ = &own_;
    return;
  }
  for (acknowledged_ += count; acknowledged_ >= first_->size; drop_first()) {
    acknowledged_ -= first_->size;
    if (next_ != first_) continue;
    next_ = next_->next;
    sent_ = 0;
  }
}

}  // namespace quicedge::http::h3

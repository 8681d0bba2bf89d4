// Everything ends in the real malloc() and free(), so the sanitizers still see every block.
#include "tests/simulation/hooks.h"

#include <malloc.h>
#include <netinet/in.h>
#include <openssl/base.h>
#include <sys/mman.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <new>

namespace quicedge::simulation {
namespace {

thread_local Shortage* current = nullptr;
thread_local uint64_t random_state = 0;

bool grants() {
  if (current == nullptr || current->to_refuse == 0) return true;
  if (current->to_grant > 0) {
    --current->to_grant;
    return true;
  }
  --current->to_refuse;
  ++current->refused;
  errno = ENOMEM;
  return false;
}

// SplitMix64.
uint64_t next_random() {
  uint64_t word = random_state += 0x9e3779b97f4a7c15;
  word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
  word = (word ^ word >> 27) * 0x94d049bb133111eb;
  return word ^ word >> 31;
}

[[maybe_unused]] void* or_throw(void* block) {
  return block != nullptr ? block : throw std::bad_alloc();
}

}  // namespace

void seed_cryptography(uint64_t seed) {
  random_state = seed;
}

Shortage::Scope::Scope(Shortage& shortage) {
  current = &shortage;
}

Shortage::Scope::~Scope() {
  current = nullptr;
}

}  // namespace quicedge::simulation

using namespace quicedge::simulation;

extern "C" {

int RAND_bytes(uint8_t* out, size_t size) {
  for (size_t at = 0; at < size; at += 8) {
    const uint64_t word = next_random();
    std::memcpy(out + at, &word, size - at < 8 ? size - at : 8);
  }
  return 1;
}

// The linker sends our own calls here, those of base::BlockCache and base::Pages among them.
void* __real_malloc(size_t size);
void* __real_calloc(size_t count, size_t size);
void* __real_realloc(void* block, size_t size);
void* __real_mmap64(void* at, size_t size, int protection, int flags, int file, off64_t offset);

void* __wrap_malloc(size_t size) {
  return grants() ? __real_malloc(size) : nullptr;
}

void* __wrap_calloc(size_t count, size_t size) {
  return grants() ? __real_calloc(count, size) : nullptr;
}

void* __wrap_realloc(void* block, size_t size) {
  return grants() ? __real_realloc(block, size) : nullptr;
}

void* __wrap_mmap64(void* at, size_t size, int protection, int flags, int file, off64_t offset) {
  return grants() ? __real_mmap64(at, size, protection, flags, file, offset) : MAP_FAILED;
}

void* __wrap_mmap(void* at, size_t size, int protection, int flags, int file, off_t offset) {
  return __wrap_mmap64(at, size, protection, flags, file, offset);
}

int __real_accept4(int listener, sockaddr* address, socklen_t* size, int flags);

// A LocalPort's callers have no address of their own.
int __wrap_accept4(int listener, sockaddr* address, socklen_t* size, int flags) {
  const int accepted = __real_accept4(listener, address, size, flags);
  if (accepted < 0 || address == nullptr) return accepted;
  *reinterpret_cast<sockaddr_in*>(address) = {AF_INET, htons(20'000), {htonl(0x0aff0001)}};
  return accepted;
}

// The TLS library uses these if the program has them.
void* OPENSSL_memory_alloc(size_t size) {
  if (size == 0) size = 1;  // TSan calls an empty block one byte long
#ifdef OPENSSL_IS_AWSLC
  return __real_malloc(size);  // AWS-LC leaves an allocation in SSL_CTX_set_chain_and_key unchecked
#else
  return __wrap_malloc(size);
#endif
}

void OPENSSL_memory_free(void* block) {
  std::free(block);
}

size_t OPENSSL_memory_get_size(void* block) {
  return malloc_usable_size(block);
}

}  // extern "C"

// ASan brings every form itself, so arrays and over-aligned types need ours too. TSan's cannot be
// replaced.
#ifndef __SANITIZE_THREAD__
void* operator new(size_t size) {
  return or_throw(__wrap_malloc(size));
}
void* operator new(size_t size, const std::nothrow_t&) noexcept {
  return __wrap_malloc(size);
}
void* operator new(size_t size, std::align_val_t alignment) {
  return or_throw(grants() ? memalign(static_cast<size_t>(alignment), size) : nullptr);
}
void* operator new[](size_t size) {
  return operator new(size);
}
void* operator new[](size_t size, const std::nothrow_t&) noexcept {
  return __wrap_malloc(size);
}
void operator delete(void* block) noexcept {
  std::free(block);
}
void operator delete(void* block, size_t) noexcept {
  std::free(block);
}
void operator delete(void* block, std::align_val_t) noexcept {
  std::free(block);
}
void operator delete(void* block, size_t, std::align_val_t) noexcept {
  std::free(block);
}
void operator delete[](void* block) noexcept {
  std::free(block);
}
void operator delete[](void* block, size_t) noexcept {
  std::free(block);
}
#endif

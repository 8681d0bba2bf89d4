#include "base/shared_memory.h"

#include <sys/mman.h>
#include <sys/stat.h>
#include <system_error>

namespace quicedge::base {

namespace {

void check(bool succeeded) {
  if (!succeeded) throw std::system_error(errno, std::generic_category(), "shared memory");
}

Descriptor make_file(size_t size) {
  Descriptor file(memfd_create("quicedge", MFD_CLOEXEC));
  check(file && ftruncate(file.get(), static_cast<off_t>(size)) == 0);
  return file;
}

}  // namespace

SharedMemory::SharedMemory(size_t size) : SharedMemory(make_file(size)) {}

SharedMemory::SharedMemory(Descriptor file) : file_(std::move(file)) {
  struct stat status{};
  check(fstat(file_.get(), &status) == 0);
  const auto size = static_cast<size_t>(status.st_size);
  void* start =
      mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, file_.get(), 0);
  check(start != MAP_FAILED);
  start_ = {static_cast<uint8_t*>(start), Unmap{size}};
}

void SharedMemory::Unmap::operator()(uint8_t* start) const {
  munmap(start, size);
}

}  // namespace quicedge::base

#include "tests/fuzz/target.h"

#include <filesystem>
#include <fstream>
#include <set>

namespace quicedge::fuzz {
namespace {

thread_local uint64_t random_state = 0;

}  // namespace

// The linker leads the product's calls here. BoringSSL's own stay random. This is SplitMix64.
extern "C" int __wrap_RAND_bytes(uint8_t* out, size_t size) {
  for (size_t at = 0; at < size; at += sizeof random_state) {
    uint64_t word = random_state += 0x9e3779b97f4a7c15;
    word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
    word = (word ^ word >> 27) * 0x94d049bb133111eb;
    word ^= word >> 31;
    std::memcpy(out + at, &word, std::min(sizeof word, size - at));
  }
  return 1;
}

Target::Target(std::string_view target_name, void (*check)(Bytes), Seeds (*make_seeds)())
    : name(target_name), seeds(make_seeds), check_(check) {
  all().push_back(this);
}

std::vector<const Target*>& Target::all() {
  static std::vector<const Target*> targets;
  return targets;
}

void Target::run(Bytes input) const {
  random_state = 0;
  check_(input);
}

void fail(const char* property, const char* file, int line) {
  std::fprintf(stderr, "%s:%d: this does not hold: %s\n", file, line, property);
  std::abort();
}

Seeds project_files(std::string_view folder, std::string_view ending) {
  namespace fs = std::filesystem;
  std::set<std::string> paths;
  for (const auto& entry : fs::directory_iterator(fs::path(QUICEDGE_SOURCE) / folder)) {
    if (entry.path().string().ends_with(ending)) paths.insert(entry.path());
  }
  Seeds files;
  for (const std::string& path : paths) {
    std::ifstream file(path, std::ios::binary);
    files.emplace_back(std::istreambuf_iterator<char>(file), std::istreambuf_iterator<char>());
  }
  return files;
}

}  // namespace quicedge::fuzz

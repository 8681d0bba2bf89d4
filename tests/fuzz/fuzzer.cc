// libFuzzer's way into the one target that is linked with it. It leaves alone the options that
// begin with two dashes:
//
//   --seeds FOLDER     writes the seeds there, and ends
//   --cpu-seconds=N    ends in good order after that much CPU time
#include <csignal>
#include <ctime>
#include <fstream>

#include "tests/fuzz/target.h"

using quicedge::fuzz::Target;

extern "C" int LLVMFuzzerInitialize(const int* count, char*** arguments) {
  constexpr std::string_view kLimit = "--cpu-seconds=";
  const std::vector<std::string> words(*arguments, *arguments + *count);
  if (words.size() == 3 && words[1] == "--seeds") {
    int number = 0;
    for (const auto& seed : Target::all().front()->seeds()) {
      std::ofstream(words[2] + "/seed-" + std::to_string(number++), std::ios::binary)
          << quicedge::wire::as_text(seed);
    }
    std::exit(0);
  }
  for (const std::string& word : words) {
    if (!word.starts_with(kLimit)) continue;
    sigevent stop{.sigev_signo = SIGUSR1, .sigev_notify = SIGEV_SIGNAL};
    const itimerspec limit{.it_value = {.tv_sec = std::stol(word.substr(kLimit.size()))}};
    timer_t timer{};
    REQUIRE(timer_create(CLOCK_PROCESS_CPUTIME_ID, &stop, &timer) == 0);
    REQUIRE(timer_settime(timer, 0, &limit, nullptr) == 0);
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  Target::all().front()->run({data, size});
  return 0;
}

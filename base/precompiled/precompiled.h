// The library headers that most files include, which the build compiles once. Each file still
// includes what it uses: scripts/lint reads the sources without this.

// At -O0 fmt turns the optimiser on for itself, which a precompiled header cannot turn off again.
#define FMT_GCC_PRAGMA(text)
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <boost/container/small_vector.hpp>
#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>
#include <boost/unordered/unordered_flat_map.hpp>
#include <charconv>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <filesystem>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <thread>
#include <variant>
#include <vector>

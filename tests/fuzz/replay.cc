// Runs every target on its seeds and on the corpus that scripts/fuzz has kept.
#include <gtest/gtest.h>

#include "app/inspect/input.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

struct Replay : ::testing::Test {
  explicit Replay(const Target& replayed) : target(replayed) {}

  void TestBody() override {
    for (const Buffer& seed : target.seeds()) target.run(seed);

    // A tar archive: for each file, a block that gives its size in octal, and its own blocks.
    constexpr size_t kBlock = 512;
    app::Input archive(QUICEDGE_SOURCE "/tests/fuzz/corpus/" + std::string(target.name) +
                       ".tar.gz");
    size_t count = 0;
    for (Buffer head; archive.append(head, kBlock) && head[0] != 0; head.clear(), ++count) {
      const size_t size = std::stoul(std::string(&head[124], &head[136]), nullptr, 8);
      Buffer input;
      ASSERT_TRUE(archive.append(input, size) && archive.append(head, -size % kBlock));
      target.run(input);
    }
    EXPECT_EQ(archive.fault(), "");
    EXPECT_GT(count, 0);
  }

  const Target& target;
};

}  // namespace
}  // namespace quicedge::fuzz

int main(int count, char** arguments) {
  using namespace quicedge::fuzz;
  ::testing::InitGoogleTest(&count, arguments);
  for (const Target* target : Target::all()) {
    ::testing::RegisterTest("EveryInputOfTheCorpusKeepsThePropertiesOf",
                            std::string(target->name).c_str(), nullptr, nullptr, __FILE__, __LINE__,
                            [target]() -> ::testing::Test* { return new Replay(*target); });
  }
  return RUN_ALL_TESTS();
}

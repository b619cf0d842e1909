#include "base/storage_roots.h"

#include <gmock/gmock.h>

#include "base/error.h"
#include "tests/support/scratch_folder.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

class StorageTest : public ::testing::Test {
 protected:
  StorageTest() {
    folder.write("root/clips/a.mp4", "");
    folder.write("root2/secret", "");
    fs::create_symlink("root", folder / "alias");
    storage = StorageRoots({folder / "alias/", folder / "other"});
  }

  bool allows(const fs::path& path) const {
    try {
      storage.check(folder / path);
      return true;
    } catch (const InputError&) {
      return false;
    }
  }

  testing::ScratchFolder folder;
  StorageRoots storage;
};

TEST_F(StorageTest, AllowsWhatLiesUnderARootWhetherOrNotItExists) {
  for (const char* path :
       {"root", "root/", "alias/clips/a.mp4", "root/new/../runs/./1", "other/x", "root2/../root/x"}) {
    EXPECT_TRUE(allows(path)) << path;
  }
  for (const char* path : {".", "root2/secret", "root/..", "root/new/../../root2", "/"}) {
    EXPECT_FALSE(allows(path)) << path;
  }
}

TEST_F(StorageTest, FollowsLinksAsTheSystemWould) {
  fs::create_symlink("../root2", folder / "root/out");
  fs::create_symlink(folder / "root2/not-yet", folder / "root/dangling");
  fs::create_symlink("../other", folder / "root/across");
  fs::create_symlink("loop", folder / "root/loop");
  for (const char* path : {"root/out/secret", "root/out/..", "root/dangling", "root/new/../out", "root/loop"}) {
    EXPECT_FALSE(allows(path)) << path;
  }
  EXPECT_TRUE(allows("root/across/x"));
}

TEST_F(StorageTest, FindsALinkDeepInATreeAndOutlastsACycle) {
  fs::create_symlink("..", folder / "root/clips/up");
  EXPECT_NO_THROW(storage.check_tree(folder / "root/clips"));
  folder.write("other/deep/b.mp4", "");
  fs::create_symlink(folder / "other", folder / "root/clips/more");
  fs::create_symlink(folder / "root2/secret", folder / "other/deep/b.txt");
  EXPECT_THAT([&] { storage.check_tree(folder / "root/clips"); },
              ThrowsMessage<InputError>(HasSubstr("b.txt leads outside")));
}

TEST_F(StorageTest, UserReadsAllButOtherHomesAndWritesOnlyInTheirOwn) {
  folder.write("root/users/alice/a", "");
  fs::create_symlink("../bob", folder / "root/users/alice/to-bob");
  fs::create_symlink("../../clips", folder / "root/users/alice/to-clips");
  const StorageRoots reading({folder / "alias", folder / "other"}, "alice");
  const auto rights = [&](const char* path) {
    storage = reading;
    const std::string read = allows(path) ? "r" : "";
    storage = reading.for_writing();
    return read + (allows(path) ? "w" : "");
  };
  for (const char* path : {"root/users/alice", "alias/users/alice/new/run", "other/users/alice/run"}) {
    EXPECT_EQ(rights(path), "rw") << path;
  }
  for (const char* path : {"root/clips", "root/users2/bob", "root/users/alice/to-clips/new", "other/x/users/bob"}) {
    EXPECT_EQ(rights(path), "r") << path;
  }
  for (const char* path : {"root", "root/users", "root/users/bob", "root/users/alice2/run", "other/users/bob/run",
                           "root/users/alice/../bob/run", "root/users/alice/to-bob/run", "root2"}) {
    EXPECT_EQ(rights(path), "") << path;
  }
  EXPECT_THAT([&] { reading.check_tree(folder / "root/users/alice"); },
              ThrowsMessage<InputError>(HasSubstr("to-bob leads within a home that is not alice's")));
}

TEST_F(StorageTest, HomesStayPrivateBehindALinkAndWithinAnotherRoot) {
  fs::create_symlink("people", folder / "root/users");
  storage = StorageRoots({folder / "root", folder / "root/clips/fast"}, "alice");
  for (const char* path : {"root/people/bob", "root/clips/fast/users/bob", "root/clips"}) {
    EXPECT_FALSE(allows(path)) << path;
  }
  EXPECT_TRUE(allows("root/people/alice"));
  EXPECT_THROW(StorageRoots({}, "alice"), InputError);
}

TEST_F(StorageTest, NoRootOrTheTopOneAllowsAll) {
  EXPECT_NO_THROW(StorageRoots().check(folder / "root2"));
  EXPECT_NO_THROW(StorageRoots({"/"}).check(folder / "root2"));
}

}  // namespace
}  // namespace sla2

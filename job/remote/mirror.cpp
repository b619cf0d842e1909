#include "job/remote/mirror.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>

#include "base/activity.h"
#include "base/descriptor.h"
#include "base/error.h"
#include "base/object_address.h"
#include "base/shared_folders.h"
#include "base/storage_roots.h"
#include "base/text.h"

namespace sla2::remote {
namespace {

namespace fs = std::filesystem;

// A batch ends at either limit, but not before it keeps rclone's four transfers busy.
constexpr size_t kMostFiles = 1000;
constexpr int64_t kMostBytes = int64_t{4} << 30U;
constexpr size_t kFewestFiles = 4;

// As where clips are listed.
bool is_hidden(const fs::path& name) {
  return std::ranges::any_of(name,
                             [](const std::string& part) { return part.starts_with('.') && !part.starts_with("..."); });
}

// rclone lists . and .. in full-width dots, and cannot fetch such objects.
bool has_dots_for_a_part(const fs::path& name) {
  return std::ranges::any_of(name, [](const std::string& part) { return part == "\uFF0E" || part == "\uFF0E\uFF0E"; });
}

void drop_unfit(Objects& objects, const std::string& address) {
  for (auto object = objects.begin(); object != objects.end();) {
    const std::string& name = object->first;
    const auto below = objects.lower_bound(name + "/");
    const bool is_fit = stays_below(name) && !has_dots_for_a_part(name) &&
                        (below == objects.end() || !below->first.starts_with(name + "/"));
    if (!is_fit) spdlog::warn("passing over {} in {}: no file can have that name", excerpt(name, 200), address);
    object = is_fit && !is_hidden(name) ? std::next(object) : objects.erase(object);
  }
}

std::optional<Stamp> stamp_of(const fs::path& file) {
  note_work();
  struct stat status{};
  if (lstat(file.c_str(), &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
  return Stamp{status.st_size, status.st_mtim.tv_sec};
}

Objects files_below(const fs::path& folder) {
  Objects files;
  if (!is_there(folder)) return files;
  for (const fs::directory_entry& entry : fs::recursive_directory_iterator(folder)) {
    if (entry.is_directory() && !entry.is_symlink()) continue;
    files.emplace(entry.path().lexically_relative(folder), stamp_of(entry).value_or(Stamp{-1}));
  }
  return files;
}

// The time vouches for the contents, so those go to the disk first.
void seal(const fs::path& file, const Stamp& stamp) {
  const std::string what = "cannot write " + file.string();
  const Descriptor opened(checked(open(file.c_str(), O_WRONLY | O_CLOEXEC), what));
  const std::array<timespec, 2> times{{{.tv_sec = stamp.time}, {.tv_sec = stamp.time}}};
  checked(fsync(opened.get()), what);
  checked(futimens(opened.get(), times.data()), what);
}

}  // namespace

Listing list_address(const std::string& address, Neighbours neighbours, const Watch& watch) {
  const StoreFolder store(address, watch);
  std::optional<Stamp> object = store.as_object();
  Objects below = object ? Objects() : store.list();
  // The store may have been away at first.
  if (!object && below.empty()) object = store.as_object();
  const size_t slash = address.rfind('/');
  const std::string bucket = address.substr(0, address.find('/', address.find("//") + 2));
  Listing listing{.folder = object ? address.substr(0, slash) : address, .is_of_folder = !object};
  if (object && neighbours == Neighbours::kNone) {
    listing.objects.emplace(address.substr(slash + 1), *object);
  } else if (object && listing.folder == bucket) {
    throw InputError(address + " would take the whole bucket with it; put it into a folder, with its clips");
  } else if (object && address == StorageRoots::home_in(bucket, address.substr(slash + 1)).string()) {
    // The coordinator has taken it for a home, and its neighbours are the other homes.
    throw InputError(address + " is an object, and would take all users' homes with it; name a folder below");
  } else {
    listing.objects = object ? StoreFolder(listing.folder, watch).list() : std::move(below);
  }
  drop_unfit(listing.objects, listing.folder);
  if (listing.objects.empty()) throw InputError("there is nothing at " + address);
  return listing;
}

bool is_mirrored(const Listing& listing, const fs::path& copy) {
  return files_below(listing.root_of(copy)) == listing.objects;
}

void mirror(const Listing& listing, const fs::path& copy, const Fence& fence, const Watch& watch) {
  const fs::path root = listing.root_of(copy);
  Objects missing = listing.objects;
  for (const auto& [name, stamp] : files_below(root)) {
    if (!missing.contains(name)) {
      fence.remove(root / name);
    } else if (missing.at(name) == stamp) {
      missing.erase(name);
    }
  }
  if (missing.empty()) return;
  int64_t total = 0;
  for (const auto& [name, stamp] : missing) total += stamp.bytes;
  Meter meter("downloading " + listing.folder, total, watch);
  const StoreFolder store(listing.folder, watch);
  const fs::path draft = fence.draft("download");
  int64_t done = 0;
  for (auto next = missing.begin(); next != missing.end();) {
    StoreFolder::Names batch;
    int64_t bytes = 0;
    for (; next != missing.end() && batch.size() < kMostFiles && (bytes < kMostBytes || batch.size() < kFewestFiles);
         ++next) {
      batch.push_back(next->first);
      bytes += next->second.bytes;
    }
    store.download(batch, draft, [&](int64_t moved) {
      stop_if_replaced(fence);
      meter.show(done + std::min(moved, bytes));
    });
    for (const std::string& name : batch) {
      const Stamp& stamp = missing.at(name);
      if (stamp_of(draft / name).value_or(Stamp{-1}).bytes != stamp.bytes)
        throw Unreachable(fmt::format("{}/{} changed while it was downloaded", listing.folder, printable(name)));
      seal(draft / name, stamp);
      // A task beside this one may have been first, and be reading its copy.
      if (stamp_of(root / name) != stamp) fence.publish(draft / name, root / name);
    }
    fs::remove_all(draft);
    meter.show(done += bytes);
  }
}

}  // namespace sla2::remote

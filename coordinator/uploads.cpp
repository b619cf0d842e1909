#include "coordinator/uploads.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <algorithm>
#include <optional>
#include <set>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "coordinator/errors.h"
#include "coordinator/job_paths.h"

namespace sla2::coordinator {
namespace {

namespace fs = std::filesystem;
using File = v1::PlaceFilesRequest::File;

constexpr auto kKeptUnused = std::chrono::days(7);
/// After a restart, a file's digest catches up by this much in each call, so that no call takes long.
constexpr int64_t kMostReadPerCall = int64_t{256} << 20U;
/// So that the sync at a file's end takes no longer.
constexpr int64_t kSyncInterval = int64_t{256} << 20U;
constexpr size_t kMostArrivals = 4096;

/// Nothing unless a plain file is there.
std::optional<int64_t> size_of(const fs::path& path) {
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
  return status.st_size;
}

/// Whoever can write in a home could otherwise make the coordinator write, or remove, elsewhere.
void refuse_links(const fs::path& folder) {
  if (fs::weakly_canonical(folder) != folder) throw InputError(printable(folder.string()) + " leads through a link");
}

void sync(const fs::path& path) {
  const Descriptor opened(checked(open(path.c_str(), O_RDONLY | O_CLOEXEC), "cannot open " + path.string()));
  // Some network file systems cannot sync a folder.
  if (fsync(opened.get()) != 0 && errno != EINVAL) checked(-1, "cannot sync " + path.string());
}

template <typename Work>
auto minding_the_disk(const Work& work) {
  try {
    return work();
  } catch (const std::system_error& error) {
    if (error.code().value() != ENOSPC && error.code().value() != EDQUOT && error.code().value() != EFBIG) throw;
    throw NoRoom(fmt::format("the cluster's storage has no room for the upload ({}); what has arrived is kept",
                             error.code().message()));
  }
}

/// The same for the same files in any order. Throws InputError if no folder could hold them all.
std::string name_for(const v1::PlaceFilesRequest& request) {
  std::map<std::string_view, const File*> by_path;
  for (const File& file : request.files()) {
    path_below(file.path());
    if (!by_path.emplace(file.path(), &file).second) throw InputError(printable(file.path()) + " is named twice");
  }
  Sha256 digest;
  for (const auto& [path, file] : by_path) {
    const std::string as_folder = file->path() + '/';
    if (const auto next = by_path.lower_bound(as_folder); next != by_path.end() && next->first.starts_with(as_folder))
      throw InputError(printable(path) + " is named both as a file and as a folder");
    digest.add(file->contents().sha256());
    digest.add(path);
    digest.add(std::string(1, '\0'));
  }
  return digest.text().substr(0, 24);
}

void remove_unused(const fs::path& folder, Time before) {
  refuse_links(folder);
  std::error_code absent;
  for (const fs::path& path : fs::directory_iterator(folder, absent)) {
    struct stat status{};
    if (lstat(path.c_str(), &status) != 0 || Clock::from_time_t(status.st_mtime) >= before) continue;
    if (S_ISDIR(status.st_mode) || status.st_nlink == 1) fs::remove_all(path);
  }
}

}  // namespace

class Uploads::Folder {
 public:
  explicit Folder(const fs::path& home) : root_(fs::weakly_canonical(home) / "uploads" / "v1") {}

  fs::path partial() const { return root_ / "partial"; }
  fs::path verified() const { return root_ / "sha256"; }
  fs::path inputs() const { return root_ / "inputs"; }
  fs::path partial(const v1::Contents& contents) const { return partial() / contents.sha256(); }
  fs::path verified(const v1::Contents& contents) const { return verified() / contents.sha256(); }
  bool has(const v1::Contents& contents) const { return size_of(verified(contents)) == contents.size(); }

  void create() const {
    for (const fs::path& folder : {partial(), verified(), inputs()}) {
      refuse_links(folder);
      create_folders(folder);
    }
  }

  void link(const std::vector<const File*>& files, const fs::path& into) const {
    std::set<fs::path> folders;
    for (const File* file : files) {
      const fs::path place = into / file->path();
      if (!folders.contains(place.parent_path())) {
        refuse_links(place.parent_path());
        create_folders(place.parent_path());
        folders.insert(place.parent_path());
      }
      fs::remove(place);
      std::error_code unlinked;
      fs::create_hard_link(verified(file->contents()), place, unlinked);
      if (!unlinked) continue;
      // Some file systems have no hard links, and the others only so many for one file.
      fs::copy_file(verified(file->contents()), place);
      sync(place);
    }
    std::ranges::for_each(folders, sync);
  }

 private:
  fs::path root_;
};

v1::GetHomeResponse Uploads::home(const std::string& user) const {
  if (storage_.empty()) throw InputError("the coordinator takes no uploads, since it was started without --storage");
  v1::GetHomeResponse response;
  response.set_home(first_home(storage_, user));
  response.mutable_storage()->Assign(storage_.begin(), storage_.end());
  return response;
}

Uploads::Folder Uploads::folder_of(const std::string& user) const {
  const Folder folder(home(user).home());
  // Otherwise the files would land on the coordinator's own disk, where no worker sees them.
  if (!fs::is_directory(storage_.front()))
    throw InputError(fmt::format("the coordinator takes no uploads, since it has not mounted {}", storage_.front()));
  StorageRoots(storage_, user).for_writing().check(folder.inputs());
  folder.create();
  return folder;
}

void Uploads::check(const v1::Contents& contents) const {
  const std::string& digest = contents.sha256();
  if (digest.size() != 64 || digest.find_first_not_of("0123456789abcdef") != std::string::npos)
    throw InputError("a SHA-256 has 64 lower-case hexadecimal digits");
  if (contents.size() < 0) throw InputError("a file's size is negative");
  if (contents.size() <= most_bytes_) return;
  throw InputError(fmt::format("a file has {}, and the coordinator's --max-upload is {}", bytes_text(contents.size()),
                               bytes_text(most_bytes_)));
}

v1::PlaceFilesResponse Uploads::place(const std::string& user, const v1::PlaceFilesRequest& request) const {
  if (request.files().empty() || request.files_size() > kMostPlacedFiles)
    throw InputError(fmt::format("an upload has from 1 to {} files, not {}", kMostPlacedFiles, request.files_size()));
  int64_t bytes = 0;
  for (const File& file : request.files()) {
    check(file.contents());
    bytes += file.contents().size();
    if (bytes > most_bytes_)
      throw InputError(
          fmt::format("the files have more than the coordinator's --max-upload, {}", bytes_text(most_bytes_)));
  }
  const std::string name = name_for(request);
  return minding_the_disk([&] {
    const Folder folder = folder_of(user);
    const fs::path input = folder.inputs() / name;
    refuse_links(input);
    v1::PlaceFilesResponse response;
    std::vector<const File*> unplaced;
    std::set<std::string_view> asked_for;
    int64_t to_come = 0;
    for (int index = 0; index < request.files_size(); ++index) {
      const File& file = request.files(index);
      if (size_of(input / file.path()) == file.contents().size()) continue;
      unplaced.push_back(&file);
      if (folder.has(file.contents()) || !asked_for.insert(file.contents().sha256()).second) continue;
      v1::PlaceFilesResponse::Missing& missing = *response.add_missing();
      missing.set_index(index);
      missing.set_stored(std::min(size_of(folder.partial(file.contents())).value_or(0), file.contents().size()));
      to_come += file.contents().size() - missing.stored();
    }
    // Running jobs need the same disk for their checkpoints, so an upload that cannot fit does not start.
    if (const auto room = fs::space(folder.partial()).available; std::cmp_greater(to_come, room)) {
      throw NoRoom(fmt::format("the cluster's storage has no room for the upload: it needs {}, and {} are free",
                               bytes_text(to_come), bytes_text(static_cast<int64_t>(room))));
    }
    if (!response.missing().empty()) return response;
    if (fs::exists(input)) {
      folder.link(unplaced, input);
    } else {
      const fs::path draft = folder.partial() / random_id();
      folder.link(unplaced, draft);
      rename_durably(draft, input);
    }
    response.set_folder(input);
    return response;
  });
}

v1::UploadResponse Uploads::add(const std::string& user, const v1::UploadRequest& request) {
  int64_t bytes = 0;
  for (const v1::UploadRequest::Piece& piece : request.pieces()) {
    check(piece.contents());
    bytes += std::ssize(piece.data());
    if (piece.offset() < 0 || piece.offset() > piece.contents().size() - std::ssize(piece.data()))
      throw InputError("a piece lies outside its file");
  }
  if (request.pieces_size() > kMostUploadPieces || bytes > kMostUploadBytes) {
    throw InputError(
        fmt::format("a call takes up to {} pieces, with {} in all", kMostUploadPieces, bytes_text(kMostUploadBytes)));
  }
  return minding_the_disk([&] {
    const Folder folder = folder_of(user);
    v1::UploadResponse response;
    int64_t to_read = kMostReadPerCall;
    for (const v1::UploadRequest::Piece& piece : request.pieces())
      *response.add_files() = add_piece(folder, piece, to_read);
    return response;
  });
}

v1::UploadResponse::Progress Uploads::add_piece(const Folder& folder, const v1::UploadRequest::Piece& piece,
                                                int64_t& to_read) {
  const v1::Contents& contents = piece.contents();
  const fs::path path = folder.partial(contents);
  const std::shared_ptr<Arrival> arrival = arrival_at(path);
  const std::scoped_lock lock(arrival->mutex);
  Sha256& digest = arrival->digest;
  v1::UploadResponse::Progress progress;
  progress.set_stored(contents.size());
  progress.set_is_verified(true);
  if (folder.has(contents)) return progress;

  const std::string what = "cannot write " + path.string();
  const Descriptor file(checked(open(path.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0666), what));
  int64_t stored = checked(lseek(file.get(), 0, SEEK_END), what);
  if (digest.bytes() > stored) digest = {};
  if (piece.offset() == stored) {
    write_at(file.get(), stored, piece.data(), path);
    stored += std::ssize(piece.data());
    if (stored / kSyncInterval != piece.offset() / kSyncInterval) checked(fdatasync(file.get()), what);
  }
  // It is taken of what the file holds, whoever wrote that and whenever.
  while (digest.bytes() < stored && to_read > 0) {
    const std::string bytes =
        read_at(file.get(), digest.bytes(), std::min(stored - digest.bytes(), kMostUploadBytes / 4), path);
    if (bytes.empty()) break;
    digest.add(bytes);
    to_read -= std::ssize(bytes);
  }
  if (stored < contents.size() || (stored == contents.size() && digest.bytes() < stored)) {
    progress.set_stored(stored);
    progress.set_is_verified(false);
    return progress;
  }
  if (std::exchange(digest, {}).text() != contents.sha256() || stored != contents.size()) {
    fs::remove(path);
    throw InputError(
        fmt::format("a file does not match its SHA-256, {}, and was thrown away; if it changed while it "
                    "was sent, submit again",
                    contents.sha256()));
  }
  // Folders share the file by hard links, so an edit in one would change all. Not every file system has modes.
  fchmod(file.get(), S_IRUSR | S_IRGRP | S_IROTH);
  checked(fsync(file.get()), what);
  fs::rename(path, folder.verified(contents));
  const std::scoped_lock all(mutex_);
  arrivals_.erase(path);
  return progress;
}

std::shared_ptr<Uploads::Arrival> Uploads::arrival_at(const fs::path& path) {
  const std::scoped_lock lock(mutex_);
  // One that is forgotten costs only a second reading.
  if (arrivals_.size() >= kMostArrivals)
    std::erase_if(arrivals_, [](const auto& one) { return one.second.use_count() == 1; });
  std::shared_ptr<Arrival>& arrival = arrivals_[path];
  if (!arrival) arrival = std::make_shared<Arrival>();
  return arrival;
}

void Uploads::sweep(Time now) const {
  if (storage_.empty()) return;
  const fs::path root = storage_.front();
  std::vector<fs::path> homes{root};
  std::error_code absent;
  for (const fs::path& home : fs::directory_iterator(StorageRoots::home_in(root, "anybody").parent_path(), absent))
    homes.push_back(home);
  for (const fs::path& home : homes) {
    try {
      const Folder folder(home);
      for (const fs::path& part : {folder.partial(), folder.verified()}) remove_unused(part, now - kKeptUnused);
    } catch (const std::runtime_error& error) {
      spdlog::warn("cannot remove abandoned uploads: {}", error.what());
    }
  }
}

}  // namespace sla2::coordinator

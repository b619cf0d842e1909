#include "coordinator/output_files.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"
#include "coordinator/errors.h"
#include "job/output/stored_run.h"
#include "rpc/transfer.h"

namespace sla2::coordinator {
namespace {

namespace fs = std::filesystem;

constexpr int kPageFiles = 5000;

/// Drafts and locks are.
bool is_hidden(const fs::path& path) {
  return std::ranges::any_of(path, [](const fs::path& name) { return name.native().starts_with('.'); });
}

/// An earlier release's export links to the text encoder and the VAE of its base.
bool is_in_export(const fs::path& path) {
  return std::ranges::count(path, fs::path("model")) > 0 && (lies_in(path, "model") || lies_in(path, "variants"));
}

v1::OutputFile describe(const fs::path& path, const struct stat& status) {
  v1::OutputFile file;
  file.set_path(printable(path.string()));
  file.set_size(status.st_size);
  file.mutable_modified_at()->set_seconds(status.st_mtim.tv_sec);
  file.mutable_modified_at()->set_nanos(static_cast<int32_t>(status.st_mtim.tv_nsec));
  return file;
}

}  // namespace

OutputFiles::OutputFiles(const Path& output, StorageRoots storage, int64_t most_bytes)
    : root_(fs::weakly_canonical(output)), storage_(std::move(storage)), most_bytes_(most_bytes) {
  storage_.for_writing().check(root_);
}

v1::ListFilesResponse OutputFiles::list(const std::string& path, const std::string& page) const {
  const Path start = path.empty() ? Path() : path_below(path);
  v1::ListFilesResponse listed;
  if (holds_a_job(root_) && !add(start, page, 0, listed)) listed.set_next_page(listed.files().rbegin()->path());
  return listed;
}

bool OutputFiles::add(const Path& path, const Path& after, int links, v1::ListFilesResponse& page) const {
  // What goes meanwhile, as an old checkpoint does, is left out.
  std::error_code gone;
  const fs::file_type type = fs::symlink_status(root_ / path, gone).type();
  const bool is_sent = path <= after && !(lies_in(after, path) && path != after) && !after.empty();
  if (gone || is_sent || is_hidden(path)) return true;
  struct stat status{};
  std::optional<std::string> refusal;
  try {
    const Path real = fs::canonical(root_ / path, gone);
    if (gone && type != fs::file_type::symlink) return true;
    if (gone) throw InputError(printable(path.string()) + " is a link that leads nowhere");
    check_place(path, real);
    if (stat(real.c_str(), &status) != 0) return true;
    if (printable(path.string()) != path.string()) throw InputError("its name is not plain text");
    if (!S_ISDIR(status.st_mode)) check_size(describe(path, status));
    // Links to folders could lead in a circle.
    if (S_ISDIR(status.st_mode) && type == fs::file_type::symlink && ++links > 1)
      throw InputError(printable(path.string()) + " is a link to a folder within another such link");
  } catch (const InputError& error) {
    refusal = error.what();
  }
  if (!refusal && S_ISDIR(status.st_mode)) {
    std::set<Path> names;
    for (fs::directory_iterator entry(root_ / path, gone), end; entry != end; entry.increment(gone))
      names.insert(entry->path().filename());
    if (gone && gone != std::errc::no_such_file_or_directory)
      throw std::system_error(gone, "cannot list " + (root_ / path).string());
    return std::ranges::all_of(names, [&](const Path& name) { return add(path / name, after, links, page); });
  }
  if (!refusal && !S_ISREG(status.st_mode)) return true;
  v1::OutputFile& file = *page.add_files() = describe(path, status);
  if (refusal) file.set_refusal(*refusal);
  // The next page starts after a name, which has to be the true one.
  return page.files_size() < kPageFiles || file.path() != path.string();
}

std::pair<Descriptor, v1::OutputFile> OutputFiles::open(const std::string& path) const {
  const Path place = root_ / path_below(path);
  const auto refuse_as_absent = [&] { throw NotFound(printable(fmt::format("the job has no file '{}'", path))); };
  std::error_code absent;
  const Path real = fs::canonical(place, absent);
  if (absent || is_hidden(path) || !holds_a_job(root_)) refuse_as_absent();
  check_place(path, real);
  if (!fs::is_regular_file(real, absent)) refuse_as_absent();
  // A link may have changed since, so what has been opened is checked as well.
  Descriptor descriptor(::open(real.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY));
  if (!descriptor.is_open() && errno == ENOENT) refuse_as_absent();
  checked(descriptor.get(), "cannot read " + place.string());
  check_place(path, fs::read_symlink(fmt::format("/proc/self/fd/{}", descriptor.get())));
  struct stat status{};
  checked(fstat(descriptor.get(), &status), "cannot read " + place.string());
  v1::OutputFile file = describe(path, status);
  check_size(file);
  return {std::move(descriptor), std::move(file)};
}

void OutputFiles::check_place(const Path& path, const Path& real) const {
  if (lies_in(real, root_)) return;
  const std::string name = printable(path.string());
  if (!is_in_export(path)) throw InputError(name + " leads out of the job's output folder");
  try {
    storage_.check(real);
  } catch (const InputError&) {
    throw InputError(name +
                     " leads out of the storage that the job may use; `sla2 export` writes a model without links");
  }
}

void OutputFiles::check_size(const v1::OutputFile& file) const {
  if (file.size() <= most_bytes_) return;
  throw InputError(fmt::format("{} has {}, and the coordinator's --max-fetch is {}", file.path(),
                               bytes_text(file.size()), bytes_text(most_bytes_)));
}

}  // namespace sla2::coordinator

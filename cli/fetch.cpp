// `sla2 fetch`.

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <regex>
#include <set>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/file_lock.h"
#include "base/files.h"
#include "base/text.h"
#include "base/wording.h"
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/transfer_meter.h"

namespace sla2::cli {
namespace {

namespace fs = std::filesystem;

/// Holds the files that are on their way, so that the folder itself has only whole ones.
constexpr const char* kPartials = ".sla2-fetch";
/// Has a file for each entry of the folder that was fetched, with a version and the output that it came from.
constexpr const char* kOrigins = ".sla2-fetched";

std::vector<v1::OutputFile> files_of(Client& client, const std::string& id, const std::vector<std::string>& asked) {
  std::map<std::string, v1::OutputFile> files;
  for (std::string part : asked.empty() ? std::vector<std::string>{"report", "samples", "model"} : asked) {
    if (part.ends_with('/')) part.pop_back();
    bool is_there = false;
    for (const std::string& path : part == "report"
                                       ? std::vector<std::string>{"report.html", "report.json", "metrics.jsonl"}
                                       : std::vector{part}) {
      for (const v1::OutputFile& file : client.list_files(id, path == "." ? "" : path)) {
        if (file.has_refusal()) throw InputError(printable("cannot fetch " + file.path() + ": " + file.refusal()));
        files[file.path()] = file;
        is_there = true;
      }
    }
    if (is_there) continue;
    if (!asked.empty()) throw InputError(fmt::format("job {} has no '{}'", id, printable(part)));
    tell(fmt::format("job {} has no {}", id, part));
  }
  if (files.empty()) throw InputError(fmt::format("job {} has nothing to fetch yet", id));
  std::vector<v1::OutputFile> sorted;
  sorted.reserve(files.size());
  for (auto& [path, file] : files) sorted.push_back(std::move(file));
  return sorted;
}

/// A file that has been fetched has the time of the cluster's.
bool is_here(const fs::path& path, const v1::OutputFile& file) {
  struct stat status{};
  return lstat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode) && status.st_size == file.size() &&
         status.st_mtim.tv_sec == file.modified_at().seconds() && status.st_mtim.tv_nsec == file.modified_at().nanos();
}

/// Otherwise a project's own model/ would be overwritten, or two jobs' models mixed.
void check_may_change(const fs::path& folder, const fs::path& entry, const std::string& origin) {
  const fs::path record = folder / kOrigins / entry;
  if (!fs::exists(fs::symlink_status(folder / entry)) || (fs::exists(record) && read_file(record) == origin)) return;
  throw InputError(printable((folder / entry).string()) +
                   " did not come from this job's output, and would be overwritten; move it, or name another folder");
}

/// The exported model that a file is part of, or nothing. Its files are right only together.
std::string model_around(const std::string& path) {
  static const std::regex in_model("^((variants/[^/]+/)?model)/");
  std::smatch found;
  return std::regex_search(path, found, in_model) ? found.str(1) : "";
}

/// Each file of the model here must be the cluster's by the end. One that is not may be the user's own, so it stays.
void check_no_leftovers(const fs::path& folder, const std::string& model, const std::vector<v1::OutputFile>& exported,
                        const std::vector<v1::OutputFile>& asked) {
  if (!fs::is_directory(folder / model)) return;
  std::set<std::string> leftovers;
  for (fs::recursive_directory_iterator entry(folder / model), end; entry != end; ++entry) {
    if (entry->path().filename().string().starts_with('.')) {
      entry.disable_recursion_pending();
    } else if (!entry->is_directory()) {
      leftovers.insert(entry->path().lexically_relative(folder));
    }
  }
  for (const v1::OutputFile& file : asked) leftovers.erase(file.path());
  for (const v1::OutputFile& file : exported) {
    if (is_here(folder / file.path(), file)) leftovers.erase(file.path());
  }
  if (leftovers.empty()) return;
  throw InputError(
      printable(fmt::format("{} is not of the job's present model, and would be mixed with it; remove it or all of {}, "
                            "or name another folder",
                            (folder / *leftovers.begin()).string(), (folder / model).string())));
}

/// A name that only this version of this file has. Python's client gives it the same.
std::string partial_name(const v1::OutputFile& file) {
  Sha256 digest;
  digest.add(
      fmt::format("1 {} {} {} {}", file.size(), file.modified_at().seconds(), file.modified_at().nanos(), file.path()));
  return digest.text();
}

/// Completes the file's partial copy. Gives the file, which for a running job may be a later one than that listed.
v1::OutputFile fetch_file(Client& client, const std::string& id, v1::OutputFile file, const fs::path& folder,
                          TransferMeter& meter) {
  const fs::path place = folder / path_below(file.path());
  const std::string what = "cannot write " + place.string();
  const auto partial = [&] { return folder / kPartials / partial_name(file); };
  Descriptor output;
  const auto open_partial = [&] {
    output = Descriptor(checked(open(partial().c_str(), O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0666), what));
    return checked(lseek(output.get(), 0, SEEK_END), what);
  };
  v1::FetchRequest request;
  request.set_id(id);
  request.set_path(file.path());
  int64_t stored = open_partial();
  meter.add(stored);
  while (stored < file.size()) {
    request.set_offset(stored);
    client.fetch(request, [&](const v1::FetchResponse& response) {
      if (response.has_file() && partial_name(response.file()) != partial_name(file)) {
        fs::remove(partial());
        file = response.file();
        stored = open_partial();
        if (stored != request.offset()) return false;
      }
      write_at(output.get(), stored, response.piece(), place);
      stored += std::ssize(response.piece());
      meter.add(std::ssize(response.piece()));
      return true;
    });
  }
  const timespec modified{file.modified_at().seconds(), file.modified_at().nanos()};
  checked(futimens(output.get(), std::array{modified, modified}.data()), what);
  checked(fsync(output.get()), what);
  return file;
}

void put_in_place(const v1::OutputFile& file, const fs::path& folder) {
  const fs::path place = folder / file.path();
  create_folders(place.parent_path());
  rename_durably(folder / kPartials / partial_name(file), place);
}

/// Brings the files, and updates their list. False if a model was exported anew meanwhile; none has changed here then.
bool fetch_files(Client& client, const std::string& id, std::vector<v1::OutputFile>& files, const fs::path& folder) {
  int64_t to_fetch = 0;
  std::set<fs::path> entries;
  std::set<std::string> models;
  for (const v1::OutputFile& file : files) {
    if (is_here(folder / file.path(), file)) continue;
    to_fetch += file.size();
    entries.insert(*path_below(file.path()).begin());
    if (const std::string model = model_around(file.path()); !model.empty()) models.insert(model);
  }
  const std::string origin = fmt::format("1 {}\n", client.job(id).output());
  for (const fs::path& entry : entries) check_may_change(folder, entry, origin);
  for (const std::string& model : models) check_no_leftovers(folder, model, client.list_files(id, model), files);

  create_folders(folder / kPartials);
  const std::optional<Descriptor> lock = try_lock(folder / kPartials / "lock");
  if (!lock) throw InputError("another fetch is writing to " + printable(folder.string()));
  create_folders(folder / kOrigins);
  for (const fs::path& entry : entries) write_file(folder / kOrigins / entry, origin);
  client.be_patient(tell);
  TransferMeter meter("fetching", to_fetch);
  std::vector<v1::OutputFile> held_back;
  for (v1::OutputFile& file : files) {
    if (is_here(folder / file.path(), file)) continue;
    const std::string listed = partial_name(file);
    file = fetch_file(client, id, file, folder, meter);
    if (model_around(file.path()).empty()) {
      put_in_place(file, folder);
    } else if (partial_name(file) == listed) {
      held_back.push_back(file);
    } else {
      return false;
    }
  }
  for (const v1::OutputFile& file : held_back) put_in_place(file, folder);
  // On NFS the lock, being open, may keep the folder.
  std::error_code kept;
  fs::remove_all(folder / kPartials, kept);
  return true;
}

}  // namespace

int fetch_results(const Arguments& arguments) {
  if (arguments.folder.empty()) throw InputError("the folder's name is empty");
  const fs::path folder = fs::absolute(arguments.folder);
  const std::string name = printable(arguments.folder);
  if (fs::exists(folder) && !fs::is_directory(folder)) throw InputError(name + " is not a folder");
  // Only a job that has run in a folder leaves this, since it is never fetched.
  if (fs::exists(folder / ".lock"))
    throw InputError(name + " is the output folder of a job, whose results would be overwritten; name another");

  Client client(resolve_remote(arguments.coordinator));
  const std::string id = client.resolve(arguments.id);
  std::vector<v1::OutputFile> files = files_of(client, id, arguments.parts);
  while (!fetch_files(client, id, files, folder)) files = files_of(client, id, arguments.parts);

  nlohmann::ordered_json listed = nlohmann::ordered_json::array();
  int64_t bytes = 0;
  for (const v1::OutputFile& file : files) {
    listed.push_back({{"path", file.path()}, {"size", file.size()}});
    bytes += file.size();
  }
  return print(arguments.json ? nlohmann::ordered_json{{"id", id}, {"files", listed}}.dump(2)
                              : fmt::format("{}: {}, {}", name, counted(std::ssize(files), "file"), bytes_text(bytes)));
}

}  // namespace sla2::cli

#include "job/output/fence.h"

#include <algorithm>
#include <atomic>
#include <cctype>
#include <charconv>
#include <stdexcept>
#include <utility>
#include <vector>

#include "base/error.h"
#include "base/files.h"
#include "base/shared_folders.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// A writer that creates its folders could bring a revoked one back, but not this file in it.
constexpr std::string_view kHeld = "held";

[[noreturn]] void fail_replaced() { throw std::runtime_error("another attempt has taken this task over"); }

// A save in the background shares the fence with the thread that trains.
std::string unique_name(const std::string& kind) {
  static std::atomic<uint64_t> count = 0;
  return kind + "-" + std::to_string(++count);
}

// The attempt's number if the folder belongs to this submission, and otherwise 0.
int attempt_of(const fs::path& folder, const std::string& job_id) {
  const std::string name = folder.filename();
  int attempt = 0;
  if (name.starts_with(job_id + "-")) std::from_chars(name.data() + job_id.size() + 1, &name[name.size()], attempt);
  return attempt;
}

}  // namespace

Fence::Fence(const fs::path& attempts, std::string job_id, int attempt)
    : folder_(attempts / (job_id + "-" + std::to_string(attempt))), job_id_(std::move(job_id)), attempt_(attempt) {
  if (job_id_.empty() || !std::ranges::all_of(job_id_, [](unsigned char c) { return std::isalnum(c) != 0; })) {
    throw InputError("a job id consists of letters and digits, but this one is '" + job_id_ + "'");
  }
}

void Fence::claim() const {
  // Each attempt shows itself before it looks, so of two that start together at least one sees the other.
  look_again(folder_);
  create_folders(folder_);
  write_file(folder_ / kHeld, "");
  std::vector<fs::path> others;
  for (const fs::path& other : fs::directory_iterator(folder_.parent_path())) {
    if (attempt_of(other, job_id_) > attempt_) {
      fs::remove_all(folder_);
      fail_replaced();
    }
    if (other != folder_) others.push_back(other);
  }
  for (const fs::path& other : others) {
    const fs::path revoked = folder_ / ("revoked-" + other.filename().string());
    std::error_code error;
    fs::rename(other, revoked, error);
    if (error && fs::exists(other)) throw fs::filesystem_error("cannot fence off an earlier attempt", other, error);
    // This can fail on NFS while the old attempt has a file open, which does no harm.
    fs::remove_all(revoked, error);
  }
  check_held();
}

void Fence::publish(const fs::path& draft, const fs::path& destination) const {
  check_held();
  create_folders(destination.parent_path());
  if (fs::is_directory(destination)) remove(destination);
  rename_durably(draft, destination);
}

void Fence::write(const fs::path& destination, std::string_view contents) const {
  check_held();
  const fs::path file = draft(unique_name("file"));
  write_file(file, contents);
  publish(file, destination);
}

void Fence::remove(const fs::path& path) const {
  check_held();
  const fs::path removed = draft(unique_name("removed"));
  rename_durably(path, removed);
  fs::remove_all(removed);
}

void Fence::check_held() const {
  if (!is_there(folder_ / kHeld)) fail_replaced();
}

int latest_attempt(const fs::path& attempts, const std::string& job_id) {
  int latest = 0;
  std::error_code absent;
  for (const fs::path& folder : fs::directory_iterator(attempts, absent)) {
    latest = std::max(latest, attempt_of(folder, job_id));
  }
  return latest;
}

}  // namespace sla2

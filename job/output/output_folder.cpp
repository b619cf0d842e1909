#include "job/output/output_folder.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <random>
#include <system_error>

#include "base/error.h"
#include "base/files.h"
#include "job/output/output_paths.h"
#include "job/spec/job_file.h"
#include "job/spec/settings.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr const char* kJobFile = "job.json";
constexpr std::array kResults{
    "checkpoints",      "metrics.jsonl", "model",      "report.html", "report.json",
    "routers",          "samples",       "pretrained", "tasks",       "transformer.safetensors",
    "lora.safetensors", "variants",      "vbench",     "previews"};

bool is_present(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(fs::symlink_status(path, ignored));
}

// The stored job, as its file gave it: fine-tuning stores what it chose in place of auto.
v1::Job as_asked_for(v1::Job stored, const v1::Job& job) {
  if (job.attention().quantization() == v1::Attention::QUANTIZATION_AUTO &&
      stored.attention().quantization() != v1::Attention::QUANTIZATION_NONE) {
    stored.mutable_attention()->set_quantization(v1::Attention::QUANTIZATION_AUTO);
  }
  return stored;
}

bool must_stay(const v1::Rule& rule) {
  return !rule.operational() && std::ranges::any_of(stage_plans(), [&](const StagePlan& plan) {
    return !plan.may_be_redone && settings::read_by(stage_name(plan.stage))(rule);
  });
}

void require_same_job(const v1::Job& job) {
  const std::vector<std::string> lines =
      settings::differences(as_asked_for(stored_job(job.output()), job), job, must_stay);
  if (lines.empty()) return;
  throw InputError(fmt::format("{} holds another job ({}); choose another output folder, or delete that one",
                               job.output(), fmt::join(lines, "; ")));
}

std::vector<std::string> results_in(const fs::path& folder) {
  std::vector<std::string> results;
  for (const char* name : kResults) {
    if (is_present(folder / name)) results.emplace_back(name);
  }
  return results;
}

// job.json gives the settings of every result in the folder, so those of other settings go before it changes.
// Variants may come and go, since each has a folder and a job.json of its own.
void store_changes(const v1::Job& job) {
  const v1::Job stored = stored_job(job.output());
  const auto name = &v1::Job::name;
  bool has_changed = !std::ranges::equal(stored.variants(), job.variants(), {}, name, name);
  const v1::Job asked = as_asked_for(stored, job);
  for (const StagePlan& plan : stage_plans()) {
    const auto makes_stale = [reads = settings::read_by(stage_name(plan.stage))](const v1::Rule& rule) {
      return !rule.operational() && reads(rule);
    };
    if (settings::differences(asked, job, makes_stale).empty()) continue;
    has_changed = true;
    for (const char* file : {OutputPaths::kPartialResult, OutputPaths::kResult}) {
      remove_durably(OutputPaths::task_folder(job.output(), stage_name(plan.stage)) / file);
    }
  }
  if (!has_changed) return;
  v1::Job changed = job;
  *changed.mutable_attention() = stored.attention();
  write_file(fs::path(job.output()) / kJobFile, job_to_versioned_json(changed));
}

// A job that began and got nowhere, as on a wrong setting, has nothing to lose to its corrected self.
bool holds_a_false_start(const fs::path& folder) {
  return is_present(folder / kJobFile) && results_in(folder) == std::vector<std::string>{"tasks"};
}

// False if the folder is free.
bool is_already_ours(const v1::Job& job) {
  const fs::path folder = job.output();
  // Results are looked for first: another process writes job.json before any of them.
  const std::vector<std::string> results = results_in(folder);
  if (is_present(folder / kJobFile)) {
    require_same_job(job);
    return true;
  }
  if (results.empty()) return false;
  throw InputError(fmt::format("{} has no {} but holds {}, which the job would overwrite; choose another output folder",
                               job.output(), kJobFile, fmt::join(results, ", ")));
}

// Writes a whole file unless one is there. Returns whether it did.
bool write_if_absent(const fs::path& path, const std::string& contents) {
  std::random_device random;
  const fs::path draft = path.parent_path() / fmt::format(".draft-{}-{}", random(), random());
  write_file(draft, contents);
  // NFS has links but no exclusive rename, and FAT the reverse.
  const bool written =
      link(draft.c_str(), path.c_str()) == 0 ||
      (errno != EEXIST && renameat2(AT_FDCWD, draft.c_str(), AT_FDCWD, path.c_str(), RENAME_NOREPLACE) == 0);
  const int error = errno;
  unlink(draft.c_str());
  if (!written && error != EEXIST)
    throw std::system_error(error, std::generic_category(), "cannot write " + path.string());
  return written;
}

}  // namespace

bool has_begun(const fs::path& folder) { return is_present(folder / kJobFile) && !holds_a_false_start(folder); }

v1::Job stored_job(const fs::path& folder) {
  try {
    return job_from_json(read_file(folder / kJobFile));
  } catch (const std::runtime_error& error) {
    throw InputError(fmt::format("{} holds a job that cannot be read ({}); choose another output folder",
                                 folder.string(), error.what()));
  }
}

void check_writable(const fs::path& folder) {
  fs::path existing = folder;
  while (!is_present(existing) && existing.has_relative_path()) existing = existing.parent_path();
  std::error_code ignored;
  if (!fs::is_directory(existing, ignored)) throw InputError(existing.string() + " is not a folder");
  if (access(existing.c_str(), W_OK | X_OK) == 0) return;
  const std::string cause = std::generic_category().message(errno);
  throw InputError(fmt::format("cannot write to {}: {}", existing.string(), cause));
}

void check_output(const v1::Job& job) {
  check_writable(job.output());
  if (!holds_a_false_start(job.output())) is_already_ours(job);
}

void claim_output(const v1::Job& job) {
  check_writable(job.output());
  if (holds_a_false_start(job.output())) write_file(fs::path(job.output()) / kJobFile, job_to_versioned_json(job));
  if (is_already_ours(job)) return store_changes(job);
  create_folders(job.output());
  if (!write_if_absent(fs::path(job.output()) / kJobFile, job_to_versioned_json(job))) require_same_job(job);
}

}  // namespace sla2

// `sla2 submit`.

#include <fmt/core.h>

#include <regex>
#include <sstream>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/console.h"
#include "cli/json.h"
#include "cli/upload.h"
#include "job/output/output_folder.h"
#include "job/plan/twin_levels.h"
#include "job/preflight/load_job.h"
#include "job/spec/path_keys.h"
#include "model/files/hub_cache.h"

namespace sla2::cli {
namespace {

namespace fs = std::filesystem;

bool is_here(const PathKey& one) {
  if (one.value == one.rule.word()) return true;
  try {
    if (one.rule.written() && one.is_path()) {
      check_writable(one.value);
      return true;
    }
    if (is_hub_name(one.value)) return !cached_model(one.value).empty();
    std::error_code unseen;
    return one.is_path() && fs::exists(one.value, unseen);
  } catch (const InputError&) {
    return false;
  }
}

/// The first path that this machine cannot read or write as the job would, with its key.
std::optional<std::string> first_unseen(const v1::Job& job) {
  for (const PathKey& one : path_keys(job)) {
    if (!is_here(one)) return printable(one.key + ": " + one.value);
  }
  return std::nullopt;
}

v1::SubmitJobRequest request_with(v1::Job job, bool is_draft, const Arguments& arguments) {
  if (!is_draft) warn(twin_levels(job));
  v1::SubmitJobRequest request;
  *request.mutable_job() = std::move(job);
  request.set_is_draft(is_draft);
  request.set_request_id(arguments.request_id.empty() ? random_id() : arguments.request_id);
  if (arguments.rerun.discard() || arguments.rerun.has_from_step()) *request.mutable_rerun() = arguments.rerun;
  request.set_replace(arguments.replace);
  return request;
}

/// A coordinator that knows no callers checks no jobs either. Says what happens next.
bool cluster_checks_instead(const std::string& unseen, const Arguments& arguments) {
  try {
    Client(resolve_remote(arguments.coordinator)).caller();
  } catch (const std::runtime_error& error) {
    tell(fmt::format("{} is out of this machine's reach, and the cluster cannot be asked: {}", unseen, error.what()));
    return false;
  }
  tell(unseen + " is out of this machine's reach, so the cluster checks the job");
  return true;
}

v1::SubmitJobRequest checked_where_possible(JobDraft draft, const Arguments& arguments) {
  try {
    return request_with(check_draft(draft, arguments.rerun), /*is_draft=*/false, arguments);
  } catch (const InputError&) {
    const std::optional<std::string> unseen = first_unseen(draft.job);
    if (!unseen || !cluster_checks_instead(*unseen, arguments)) throw;
    return request_with(draft.job, /*is_draft=*/true, arguments);
  }
}

/// So that a fault shows before hours of sending. Nothing is written on this machine, whatever it holds at those paths.
void check_before_upload(JobDraft draft) {
  const fs::path nowhere = fs::temp_directory_path() / random_id();
  draft.job = with_paths(draft.job, [&](const PathKey& one) -> std::string {
    return one.rule.written() ? (nowhere / one.key).string() : one.value;
  });
  if (first_unseen(draft.job)) return warn(draft.faults.doubts());
  check_draft(draft, {});
}

/// The cluster's faults name their keys, and only this machine knows where those were written.
[[noreturn]] void refuse_with_places(const std::string& message, Faults faults) {
  static const std::regex fault(R"(([a-z_.]+): (.*))");
  std::vector<std::pair<std::string, std::string>> causes;
  std::istringstream lines(message);
  for (std::string line; std::getline(lines, line);) {
    if (std::smatch parts; std::regex_match(line, parts, fault)) {
      causes.emplace_back(parts[1], parts[2]);
    } else if (!causes.empty()) {
      causes.back().second += '\n' + line;
    } else {
      break;
    }
  }
  for (const auto& [key, cause] : causes) faults.add(key, cause);
  faults.throw_if_any();
  throw InputError(message);
}

v1::SubmitJobResponse send(Client& client, const v1::SubmitJobRequest& request, const Faults& places) {
  try {
    return client.submit(request);
  } catch (const InputError& error) {
    if (!request.is_draft()) throw;
    refuse_with_places(error.what(), places);
  }
}

}  // namespace

v1::SubmitJobRequest request_for(const Arguments& arguments) {
  return request_with(load_checked_job(arguments.job_file, arguments.overrides, arguments.rerun), /*is_draft=*/false,
                      arguments);
}

int submit_job(const Arguments& arguments) {
  const JobDraft draft = read_draft(arguments.job_file, arguments.overrides);
  if (arguments.upload) check_before_upload(draft);
  v1::SubmitJobRequest request = arguments.upload ? request_with(draft.job, /*is_draft=*/true, arguments)
                                                  : checked_where_possible(draft, arguments);
  Client client(resolve_remote(arguments.coordinator));
  if (arguments.upload) *request.mutable_job() = upload_inputs(client, draft.job);

  v1::SubmitJobResponse submitted = send(client, request, draft.faults);
  while (submitted.has_replacing()) {
    await_stop(client, submitted.replacing(),
               fmt::format("waiting for job {} to save and stop", submitted.replacing()));
    // It has gone on meanwhile. The cluster checks a draft anew each time.
    if (!request.is_draft()) require_leave(request.job(), review_all(request.job(), request.rerun()), request.rerun());
    submitted = send(client, request, draft.faults);
  }
  warn(submitted.warnings());
  if (arguments.upload) tell("the output is " + printable(submitted.output()) + " on the cluster");
  return print(arguments.json ? submission_json(submitted, arguments.upload) : submitted.id());
}

}  // namespace sla2::cli

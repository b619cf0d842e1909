#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "job/spec/faults.h"
#include "sla2/v1/job.pb.h"

// Reading a job has two halves, which may run on different machines: the first needs the job's file, and the second its
// inputs. All here throw InputError, with a line for each fault.
namespace sla2 {

inline constexpr const char* kJobVersionKey = "format_version";
inline constexpr int kJobVersion = 1;

/// A job as it was given: with whole paths, but without defaults. Its variants are whole jobs, likewise.
struct JobDraft {
  v1::Job job;
  /// These know where the keys were written. A variant need not have any.
  Faults faults;
  std::vector<Faults> variant_faults;
};

/// Reads a job file. Each override is the argument of a `--set`: `key.path=value`. The value null removes a key or
/// section, and a relative path in an override starts at the working folder.
JobDraft read_draft(const std::filesystem::path& path, const std::vector<std::string>& overrides);

/// The same of the bytes of a file that is elsewhere. All relative paths start at `folder`, and with an empty one there
/// may be none.
JobDraft parse_draft(std::string_view bytes, const std::filesystem::path& name, const std::filesystem::path& folder,
                     const std::vector<std::string>& overrides);

/// The same of a message, whose output is by default in `folder`, unless that is empty.
JobDraft draft_of(v1::Job job, const std::filesystem::path& folder);

/// The same of a job.json.
JobDraft stored_draft(std::string_view json);

/// Throws unless each value of a draft's job, or of a variant, is one that its key takes. A file's reader sees to that.
void check_values(const v1::Job& job);

/// `fill_in` sees the job and each variant before their defaults are set.
v1::Job resolve_draft(JobDraft& draft, const std::function<void(v1::Job&)>& fill_in);

}  // namespace sla2

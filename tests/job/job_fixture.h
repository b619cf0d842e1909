#pragma once

#include <fmt/core.h>
#include <gmock/gmock.h>

#include <cstdlib>
#include <functional>
#include <string>
#include <vector>

#include "base/error.h"
#include "base/wording.h"
#include "job/output/output_folder.h"
#include "job/preflight/load_job.h"
#include "tests/support/scratch_folder.h"

namespace sla2::testing {

/// The two lines that a job cannot do without.
inline const std::string kStart = "model: {base: Wan-AI/Wan2.1-T2V-1.3B}\ndata: {path: clips}\n";

class JobFixture : public ::testing::Test {
 public:
  /// These jobs name models that need not be there.
  JobFixture() { setenv("HF_HUB_OFFLINE", "1", 1); }

  v1::Job load(const std::string& text, const std::vector<std::string>& overrides = {}) const {
    return load_job(folder.write("job.yaml", text), overrides);
  }

  /// The InputError's message, with paths taken from the scratch folder, or nothing if none is thrown.
  std::string error_of(const std::function<void()>& action) const {
    try {
      action();
      return "";
    } catch (const InputError& error) {
      std::string message = error.what();
      const std::string prefix = folder / "";
      for (size_t at = 0; (at = message.find(prefix)) != std::string::npos;) message.erase(at, prefix.size());
      return message;
    }
  }

  std::string refusal(const std::string& text, const std::vector<std::string>& overrides = {}) const {
    return error_of([&] { load(text, overrides); });
  }

  /// As a new submission does.
  static void claim(const v1::Job& job, const std::string& variant = "") { claim_output(job, variant, random_id()); }

  /// Leaves the result of a task of the job in runs/job.
  std::filesystem::path finish(const std::string& task) const {
    return folder.write("runs/job/tasks/" + task + "/result.json", R"({"format_version": 1})");
  }

  ScratchFolder folder;
};

}  // namespace sla2::testing

#include "cli/folder_views.h"

#include <fmt/format.h>
#include <google/protobuf/util/json_util.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "cli/json.h"
#include "cli/terminal.h"
#include "job/spec/job_file.h"

namespace sla2::cli {
namespace {

using Json = nlohmann::ordered_json;

constexpr double kGib = 1U << 30U;

std::string size_text(double bytes) {
  constexpr double kMib = 1U << 20U;
  if (bytes < kMib) return fmt::format("{:.0f} KiB", bytes / 1024);
  return bytes < kGib ? fmt::format("{:.1f} MiB", bytes / kMib) : fmt::format("{:.1f} GiB", bytes / kGib);
}

const TaskRevision& revision_of(const Forecast& forecast, const v1::Task& task) {
  return *std::ranges::find(forecast.revision, task.name(), [](const TaskRevision& one) { return one.task.name(); });
}

std::vector<std::string> discarded(const Forecast& forecast) {
  std::vector<std::string> names;
  for (const TaskRevision& one : forecast.revision) {
    if (one.discards) names.push_back(one.task.name());
  }
  return names;
}

std::string fate_text(const TaskRevision& one) {
  return fate_name(one.fate) + (one.step > 0 ? fmt::format(" after step {}", one.step) : "") +
         (one.why.empty() ? "" : ": " + one.why);
}

std::string disk_text(const Forecast& forecast) {
  std::filesystem::path folder = forecast.job.output();
  while (!std::filesystem::exists(folder)) folder = folder.parent_path();
  const DiskEstimate& disk = forecast.disk;
  return fmt::format("Disk: at most about {} (checkpoints {}, models {}, cache {}); {} is free\n",
                     size_text(disk.total() * kGib), size_text(disk.checkpoints * kGib), size_text(disk.models * kGib),
                     size_text(disk.cache * kGib),
                     size_text(static_cast<double>(std::filesystem::space(folder).available)));
}

uintmax_t total_bytes(const Cleaning& cleaning) {
  uintmax_t bytes = 0;
  for (const Cleaning::Entry& entry : cleaning.needless) bytes += entry.bytes;
  return bytes;
}

}  // namespace

std::string check_text(const Forecast& forecast) {
  const bool has_begun =
      std::ranges::any_of(forecast.revision, [](const TaskRevision& one) { return one.fate != Fate::kNew; });
  std::vector<Row> rows{{"TASK", "RANKS", "STEPS", "AFTER"}};
  if (has_begun) rows.front().emplace_back("WILL BE");
  for (const v1::Task& task : forecast.tasks) {
    rows.push_back({task.name(), std::to_string(task.ranks()), task.steps() > 0 ? std::to_string(task.steps()) : "",
                    fmt::format("{}", fmt::join(task.after(), ", "))});
    if (has_begun) rows.back().push_back(fate_text(revision_of(forecast, task)));
  }
  const Estimate& estimate = forecast.estimate;
  std::string text = fmt::format("{}\n\n{}\n", trimmed(job_to_json(forecast.job)), table(rows));
  if (const std::vector<std::string> names = discarded(forecast); !names.empty())
    text += fmt::format("This replaces the training of {}, and so needs --discard.\n", fmt::join(names, ", "));
  text +=
      fmt::format("Memory per rank: about {:.1f} GiB on this machine, {:.1f} GiB on a GPU and {:.1f} GiB on its host\n",
                  estimate.memory_per_rank_gib, estimate.memory_per_gpu_gib, estimate.host_memory_per_gpu_gib);
  if (forecast.job.has_model()) text += disk_text(forecast);
  if (estimate.flops_per_step > 0) text += fmt::format("Work per step: {:.3g} FLOP\n", estimate.flops_per_step);
  for (const std::string& advice : estimate.advice) text += advice + "\n";
  return text;
}

std::string check_json(const Forecast& forecast) {
  Json tasks = Json::array();
  for (const v1::Task& task : forecast.tasks) {
    const TaskRevision& one = revision_of(forecast, task);
    Json& entry = tasks.emplace_back(Json::parse(to_json(task)));
    entry["fate"] = fate_name(one.fate);
    if (one.step > 0) entry["after_step"] = one.step;
    if (!one.why.empty()) entry["why"] = printable(one.why);
  }
  // A job file spells an enum's values and the variants otherwise than protobuf does.
  std::string message;
  google::protobuf::util::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  if (!google::protobuf::util::MessageToJsonString(forecast.job, &message, options).ok())
    throw std::runtime_error("cannot write the job as JSON");
  return Json{{"job", Json::parse(job_to_json(forecast.job))},
              {"job_message", Json::parse(message)},
              {"tasks", tasks},
              {"discards", discarded(forecast)},
              {"memory_per_rank_gib", forecast.estimate.memory_per_rank_gib},
              {"memory_per_gpu_gib", forecast.estimate.memory_per_gpu_gib},
              {"host_memory_per_gpu_gib", forecast.estimate.host_memory_per_gpu_gib},
              {"gpu_tensors_gib", forecast.estimate.gpu_tensors_gib},
              {"disk_gib", forecast.disk.total()},
              {"flops_per_step", forecast.estimate.flops_per_step},
              {"advice", forecast.estimate.advice}}
      .dump(2);
}

std::string cleaning_text(const Cleaning& cleaning, bool dry_run) {
  std::vector<Row> rows;
  rows.reserve(cleaning.needless.size());
  for (const auto& [path, bytes] : cleaning.needless) rows.push_back({size_text(static_cast<double>(bytes)), path});
  return fmt::format("{}{} {}", rows.empty() ? "" : table(rows), dry_run ? "Would free" : "Freed",
                     size_text(static_cast<double>(total_bytes(cleaning))));
}

std::string cleaning_json(const Cleaning& cleaning) {
  Json removed = Json::array();
  for (const auto& [path, bytes] : cleaning.needless)
    removed.push_back({{"path", printable(path.string())}, {"bytes", bytes}});
  return Json{{"removed", removed}, {"bytes", total_bytes(cleaning)}}.dump(2);
}

}  // namespace sla2::cli

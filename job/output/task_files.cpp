#include "job/output/task_files.h"

#include <fmt/format.h>
#include <google/protobuf/util/json_util.h>
#include <spdlog/spdlog.h>

#include <sstream>

#include "base/error.h"
#include "base/files.h"
#include "base/shared_folders.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
namespace json = google::protobuf::util;

bool parse(const std::string& text, google::protobuf::Message& message) {
  json::JsonParseOptions options;
  options.ignore_unknown_fields = true;
  return json::JsonStringToMessage(text, &message, options).ok();
}

}  // namespace

std::string read_if_there(const fs::path& path) { return is_there(path) ? read_file(path) : ""; }

std::string format_steps(const std::vector<v1::Step>& steps) {
  json::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  options.always_print_primitive_fields = true;
  std::string lines;
  for (const v1::Step& step : steps) {
    std::string line;
    if (!json::MessageToJsonString(step, &line, options).ok()) throw std::logic_error("a step has no JSON form");
    lines += line + "\n";
  }
  return lines;
}

// A damaged line costs a point on a plot, which is no reason to stop a job.
std::vector<v1::Step> parse_steps(const std::string& lines, const fs::path& path) {
  std::vector<v1::Step> steps;
  std::istringstream stream(lines);
  for (std::string line; std::getline(stream, line);) {
    if (parse(line, steps.emplace_back())) continue;
    steps.pop_back();
    spdlog::warn("passing over a damaged line of {}", path.string());
  }
  return steps;
}

v1::Report parse_result(const std::string& text, const fs::path& path) {
  v1::Report result;
  if (!parse(text, result) || result.format_version() < 1) {
    throw InputError(path.string() + " is damaged; remove it, and its task will run again");
  }
  if (result.format_version() > kResultVersion) {
    throw InputError(fmt::format("{} has format version {}, and this release reads up to {}; upgrade sla2",
                                 path.string(), result.format_version(), kResultVersion));
  }
  return result;
}

std::optional<v1::Report> read_result(const fs::path& path) {
  return is_there(path) ? std::optional(parse_result(read_file(path), path)) : std::nullopt;
}

}  // namespace sla2

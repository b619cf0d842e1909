#include "job/report/scores.h"

#include <spdlog/spdlog.h>

#include <map>
#include <nlohmann/json.hpp>
#include <set>

#include "base/files.h"
#include "base/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;
using Scores = std::map<std::string, double>;

constexpr const char* kVisionReward = "vision_reward";

double number_for(const std::string& key, const Json& value) {
  if (!value.is_number()) throw std::runtime_error("it has no number for " + printable(key));
  return value.get<double>();
}

// Each dimension has its overall score, and then each video's.
Scores from_vbench(const Json& file) {
  Scores scores;
  for (const auto& [name, result] : file.items()) {
    scores[name] = number_for(name, result.is_array() && !result.empty() ? result[0] : Json());
  }
  return scores;
}

Scores from_vision_reward(const Json& file) {
  double sum = 0;
  for (const auto& [video, score] : file.items()) sum += number_for(video, score);
  return {{kVisionReward, sum / static_cast<double>(file.size())}};
}

Scores scores_in(const fs::path& folder) {
  std::error_code absent;
  // VBench puts the time in its files' names, so of two runs the later one stands.
  const std::set<fs::path> paths(fs::directory_iterator(folder, absent), {});
  Scores scores;
  for (const fs::path& path : paths) {
    const bool is_vbench = path.filename().string().ends_with("_eval_results.json");
    if (!is_vbench && path.filename() != std::string(kVisionReward) + ".json") continue;
    try {
      const Json file = Json::parse(decode_text(read_file(path)).text);
      if (!file.is_object() || file.empty()) throw std::runtime_error("it is no JSON object of scores");
      for (const auto& [name, value] : is_vbench ? from_vbench(file) : from_vision_reward(file)) scores[name] = value;
    } catch (const std::exception& error) {
      spdlog::warn("the report leaves out {}: {}", printable(path.string()), printable(error.what()));
    }
  }
  return scores;
}

}  // namespace

std::vector<v1::Score> read_scores(const fs::path& folder) {
  std::map<std::string, v1::Score> by_name;
  for (const auto& [name, value] : scores_in(folder / "base")) by_name[name].set_base(value);
  for (const auto& [name, value] : scores_in(folder / "tuned")) by_name[name].set_tuned(value);
  std::vector<v1::Score> scores;
  for (auto& [name, score] : by_name) {
    score.set_name(name);
    scores.push_back(score);
  }
  return scores;
}

}  // namespace sla2

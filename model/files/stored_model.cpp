#include "model/files/stored_model.h"

#include <fmt/format.h>

#include <algorithm>
#include <regex>

#include "base/error.h"
#include "base/text.h"
#include "model/files/json_file.h"
#include "model/files/part_search.h"
#include "model/files/stored_dit.h"
#include "model/files/stored_router.h"
#include "model/files/stored_sampling.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

struct ExpertName {
  size_t expert;
  /// The letters and digits of the rest, which the other expert's name has too.
  std::string rest;
  /// Otherwise the words may mean something else, and count only beside the other expert.
  bool is_sure;
};

bool says_one_transformer(const std::string& name) {
  static const std::regex words("wan[ _-]?2[._]?1(?![0-9])|[^0-9.]5b", std::regex::icase);
  return std::regex_search(name, words);
}

std::optional<ExpertName> parse_name(const fs::path& path) {
  // Each takes the last such word. Alone, it is a label only in capitals, at the end, or before a number format.
  static const std::regex with_noise("^(.*(?:[^a-z]|[ti]2v|14b)|)(high|low)([ _-]?)noise", std::regex::icase);
  static const std::regex in_camel_case("^(.*)(High|Low)()Noise");
  static const std::regex in_capitals("^(.*[^A-Z]|)(HIGH|LOW)()(?![A-Za-z])");
  static const std::regex as_label("^(.*[^a-z]|)(high|low)()(?=$|[.]|[ _-](?:fp|bf|q)?[0-9])", std::regex::icase);
  static const std::regex of_wan22("wan[ _-]?2[._]?2|a14b", std::regex::icase);
  static const std::regex as_word("^(.*[^A-Za-z]|.*(?=[HL])|)([Hh]igh|[Ll]ow)()(?![a-z])");
  const std::string name = path.filename();
  const std::string lower = lower_case(name);
  if (lower.find("high") == std::string::npos && lower.find("low") == std::string::npos) return std::nullopt;
  const bool says_wan22 = std::regex_search(name, of_wan22);
  std::smatch match;
  const auto has = [&](const std::regex& pattern) { return std::regex_search(name, match, pattern); };
  const bool is_label = has(with_noise) || has(in_camel_case) || (says_wan22 && (has(in_capitals) || has(as_label)));
  if (!is_label && !(says_wan22 && has(as_word))) return std::nullopt;
  std::string rest = std::string(lower).erase(match.position(2), match.length(2));
  std::erase_if(rest, [](char letter) { return letter == '_' || letter == '-' || letter == ' '; });
  const bool is_usual = match.str(3).empty() || match.str(3) == "_";
  return ExpertName{lower_case(match.str(2)) == "high" ? 0U : 1U, rest,
                    is_label && (says_wan22 || is_usual) && !says_one_transformer(name)};
}

std::vector<fs::path> entries_of(const fs::path& folder) {
  std::error_code unreadable;
  std::vector<fs::path> entries(fs::directory_iterator(folder, unreadable), {});
  std::erase_if(entries, [](const fs::path& entry) { return entry.filename().string().starts_with('.'); });
  std::ranges::sort(entries);
  return entries;
}

// The file or folder whose name would say which expert a transformer is.
fs::path name_bearer(const std::string& source) {
  const fs::path location = PartFiles(source, Part::kDit).location();
  if (!fs::is_directory(location)) {
    const fs::path folder = location.parent_path();
    const bool is_its_own_folder = !parse_name(location) && !says_one_transformer(location.filename()) &&
                                   parse_name(folder) && weight_files_in(folder).size() == 1;
    return is_its_own_folder || location.filename().string().starts_with("diffusion_pytorch_model") ? folder : location;
  }
  std::vector<fs::path> files = weight_files_in(location);
  if (files.size() > 2) files = files_holding(location, Part::kDit);
  const bool holds_experts =
      !files.empty() && files.size() <= 2 &&
      std::ranges::all_of(files, [](const fs::path& file) { return parse_name(file).has_value(); });
  return holds_experts && (files.size() == 1 || parse_name(files[0])->rest == parse_name(files[1])->rest) ? files[0]
                                                                                                          : location;
}

// It is judged by its name alone, which a LoRA or a GGUF file may have too.
struct LoneExpert : InputError {
  LoneExpert(const fs::path& file, size_t expert)
      : InputError(fmt::format("{} is the {}-noise expert of a Wan2.2 model, and the {}-noise one is not beside it "
                               "under a matching name; put it there, or give the high-noise one as the model and the "
                               "other as model.low_noise or --low-noise",
                               printable(file.string()), expert == 0 ? "high" : "low", expert == 0 ? "low" : "high")),
        path(std::make_shared<fs::path>(file)) {}

  /// Shared, so that copying the error cannot throw.
  std::shared_ptr<const fs::path> path;
};

// What is wrong with a lone expert's own file goes first, since fetching the other would not help.
std::vector<std::string> examined_transformers(const std::string& source, const std::string& low_noise) {
  try {
    return find_transformers(source, low_noise);
  } catch (const LoneExpert& lone) {
    load_dit_config(*lone.path);
    throw;
  }
}

std::vector<std::string> given_pair(const std::string& high, const std::string& low) {
  const auto is_named = [](const fs::path& path, size_t expert) {
    return expert_named_by(path) == expert ||
           (place_in_pipeline(path) == expert && fs::exists(transformer_folder(path.parent_path(), 1)));
  };
  if (is_named(name_bearer(high), 1) || is_named(name_bearer(low), 0)) {
    throw InputError(
        fmt::format("by their names, {} is not the high-noise expert or {} not the low-noise one; name each "
                    "transformer's own file or folder",
                    printable(high), printable(low)));
  }
  if (std::error_code absent; fs::equivalent(name_bearer(high), name_bearer(low), absent))
    throw InputError(printable(low) + " is given as both experts");
  return {high, low};
}

std::optional<double> stated_boundary(const std::string& transformer) {
  const fs::path index = pipeline_around(transformer) / kPipelineIndex;
  const std::optional<double> boundary =
      fs::exists(index) ? JsonFile(index).find<double>("boundary_ratio") : std::nullopt;
  if (boundary && (*boundary <= 0 || *boundary >= 1))
    throw InputError(index.string() + " needs a boundary_ratio between 0 and 1");
  return boundary;
}

}  // namespace

std::optional<size_t> expert_named_by(const fs::path& path) {
  const std::optional<ExpertName> name = parse_name(path);
  return name && name->is_sure ? std::optional(name->expert) : std::nullopt;
}

std::vector<std::string> find_transformers(const std::string& source, const std::string& low_noise) {
  if (!low_noise.empty()) return given_pair(source, low_noise);
  const fs::path own = name_bearer(source);
  if (place_in_pipeline(own)) {
    const fs::path high = transformer_folder(own.parent_path(), 0);
    const fs::path low = transformer_folder(own.parent_path(), 1);
    if (!fs::exists(high)) throw LoneExpert(low, 1);
    return fs::exists(low) ? std::vector<std::string>{high, low} : std::vector{source};
  }
  const std::optional<ExpertName> name = parse_name(own);
  if (!name) return {source};
  for (const fs::path& other : entries_of(fs::absolute(own).parent_path())) {
    const std::optional<ExpertName> its = parse_name(other);
    if (!its || its->expert == name->expert || its->rest != name->rest) continue;
    return name->expert == 0 ? std::vector<std::string>{own, other} : std::vector<std::string>{other, own};
  }
  if (name->is_sure) throw LoneExpert(own, name->expert);
  return {source};
}

StoredModel identify_model(const std::string& source, const std::string& low_noise) {
  StoredModel model{.transformers = examined_transformers(source, low_noise)};
  const std::string& first = model.transformers.front();
  model.config = load_dit_config(first);
  const bool has_experts = model.transformers.size() > 1;
  if (has_experts && load_dit_config(model.transformers.back()) != model.config) {
    throw InputError(fmt::format("{} and {} differ in their sizes or inputs, and so are not the experts of one model",
                                 printable(first), printable(model.transformers.back())));
  }
  if (find_router(first).has_value() != find_router(model.transformers.back()).has_value()) {
    throw InputError(fmt::format("of the experts {} and {}, one has a router and the other none", printable(first),
                                 printable(model.transformers.back())));
  }
  const auto bounds = [](const std::string& transformer) {
    return read_sampling(transformer).sampler.intervals.value_or(Intervals()).sigmas;
  };
  if (has_experts && bounds(first) != bounds(model.transformers.back())) {
    throw InputError(fmt::format("{} and {} were not distilled to the same steps", printable(first),
                                 printable(model.transformers.back())));
  }
  const std::optional<double> boundary = stated_boundary(first);
  if (boundary && !has_experts) throw LoneExpert(PartFiles(first, Part::kDit).location(), 0);
  const auto spec = std::ranges::find_if(model_specs(), [&](const ModelSpec& one) {
    return one.picture == model.config.picture && one.has_experts() == has_experts;
  });
  if (spec == model_specs().end()) {
    throw InputError(printable(source) +
                     (has_experts ? " is a Wan2.2 TI2V 5B, which has no second expert"
                                  : " is one image-to-video transformer: either Wan2.1's, which is not supported, or "
                                    "an expert of Wan2.2, which needs the other as model.low_noise or --low-noise"));
  }
  model.spec = *spec;
  model.spec.sampler.boundary = boundary.value_or(spec->sampler.boundary);
  return model;
}

}  // namespace sla2::model

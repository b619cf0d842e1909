#include "model/files/part_files.h"

#include <fmt/format.h>

#include <algorithm>
#include <climits>
#include <nlohmann/json.hpp>
#include <set>

#include "base/digest.h"
#include "base/error.h"
#include "model/files/bounded_json.h"
#include "model/files/contents.h"
#include "model/files/hub_cache.h"
#include "model/files/json_file.h"
#include "model/files/mapped_file.h"
#include "model/files/part_search.h"
#include "model/files/tensor_index.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kSourceVersion = 1;

std::vector<fs::path> indexed_shards(const fs::path& index) {
  const nlohmann::json object = read_bounded_object(index, kShardIndexLimits);
  if (!object.contains("weight_map")) throw InputError(index.string() + " lacks 'weight_map'");
  std::set<fs::path> shards;
  for (const nlohmann::json& entry : object["weight_map"]) {
    if (!entry.is_string()) throw InputError(fmt::format("'weight_map' in {} has the wrong type", index.string()));
    const auto& name = entry.get_ref<const std::string&>();
    if (name.find('/') != std::string::npos || name.size() > NAME_MAX)
      throw InputError(fmt::format("{} names a shard that cannot be in its folder: {}", index.string(), excerpt(name)));
    shards.insert(index.parent_path() / name);
    if (shards.size() > kMostShards)
      throw InputError(fmt::format("{} lists more shards than the limit of {}", index.string(), kMostShards));
  }
  return {shards.begin(), shards.end()};
}

std::string listed(const std::vector<fs::path>& files, const fs::path& folder) {
  constexpr size_t kMostShown = 8;
  std::vector<std::string> names;
  names.reserve(files.size());
  for (const fs::path& file : files) names.push_back(excerpt(file.lexically_relative(folder).string()));
  names.resize(std::min(names.size(), kMostShown));
  return fmt::format("{}{}", fmt::join(names, ", "), files.size() > kMostShown ? " and more" : "");
}

// If no file would do, the only one that might is returned, for its reader to say what is wrong with it.
std::optional<fs::path> only_model_in(const fs::path& folder, Part part) {
  std::optional<fs::path> usual = first_in(folder, kUsualWeights);
  if (const Contents its = usual ? contents_of(*usual) : Contents(); its.parts.contains(part) || !its.fault.empty())
    return usual;
  std::vector<fs::path> files = files_holding(folder, part);
  if (files.size() > 1) {
    throw InputError(fmt::format("{} holds several models ({}); give the path of one{}", folder.string(),
                                 listed(files, folder), key_for(part)));
  }
  if (!files.empty()) return files.front();
  if (usual) return usual;
  files = weight_files_in(folder);
  std::erase_if(files, [&](const fs::path& file) {
    const std::set<Part> parts = contents_of(file).parts;
    return !parts.empty() && !parts.contains(part);
  });
  if (files.size() <= 1) return files.empty() ? std::nullopt : std::optional(files.front());
  // Among other models' files, the one that cannot be read is the likeliest to be meant.
  const auto faulty =
      std::ranges::find_if(files, [](const fs::path& file) { return !contents_of(file).fault.empty(); });
  throw InputError(fmt::format(
      "{} holds no {} of Wan's that sla2 can read ({}); give the path of one{}{}", folder.string(),
      part == Part::kDit     ? "transformer"
      : part == Part::kCodec ? "VAE"
                             : "text encoder",
      listed(files, folder), key_for(part), faulty == files.end() ? "" : ". Of those, " + contents_of(*faulty).fault));
}

}  // namespace

std::optional<size_t> place_in_pipeline(const fs::path& transformer) {
  for (const size_t part : {0, 1}) {
    if (transformer.filename() == transformer_folder({}, part)) return part;
  }
  return std::nullopt;
}

PartFiles::PartFiles(const std::string& source, Part part)
    : location_(locate_part(resolve_model(source), part)), part_(part) {
  if (part == Part::kTextEncoder) named_in_ = first_in(location_, {"source.json"});
  if (!named_in_) return;
  const JsonFile file(*named_in_);
  check_format_version(file.path(), file.get<int64_t>("format_version"), kSourceVersion);
  const auto name = file.get<std::string>("name");
  if (!is_hub_name(name)) throw InputError(file.path().string() + " needs a name such as google/umt5-xxl");
  location_ = locate_part(cached_model(name), part);
}

std::optional<fs::path> PartFiles::config() const {
  // The config.json beside any other file is about something else.
  const std::string name = location_.filename();
  const bool beside = fs::is_regular_file(location_) &&
                      (name.starts_with("diffusion_pytorch_model") || name.starts_with("model.safetensors"));
  return first_in(beside ? location_.parent_path() : location_, {"config.json"});
}

std::optional<fs::path> PartFiles::tokenizer() const {
  if (part_ != Part::kTextEncoder) return std::nullopt;
  return first_in(fs::is_directory(location_) ? location_ : location_.parent_path(),
                  {"spiece.model", "google/umt5-xxl/spiece.model", "../tokenizer/spiece.model", "tokenizer.json",
                   "../tokenizer/tokenizer.json"});
}

std::optional<fs::path> PartFiles::shard_index() const {
  if (location_.string().ends_with(".index.json")) return location_;
  return first_in(location_, kUsualIndexes);
}

std::vector<fs::path> PartFiles::weights() const {
  std::vector<fs::path> files;
  if (const std::optional<fs::path> index = shard_index()) {
    files = indexed_shards(*index);
  } else if (const auto file = fs::is_directory(location_) ? only_model_in(location_, part_) : location_) {
    files = shards_of(*file);
  }
  // A download of a model's JSON files has the index too.
  if (fs::is_directory(location_) &&
      std::ranges::none_of(files, [](const fs::path& file) { return fs::exists(fs::symlink_status(file)); }))
    return {};
  for (const fs::path& file : files) {
    // The next run goes on with a download that was cut off.
    if (is_in_hub_cache(file) && !fs::exists(fs::symlink_status(file))) return {};
    if (files.size() > 1 && !fs::exists(file)) {
      throw InputError(fmt::format("{} lacks the shard {}; download it again", file.parent_path().string(),
                                   excerpt(file.filename().string())));
    }
  }
  return files;
}

std::vector<fs::path> PartFiles::all() const {
  std::vector<fs::path> files = weights();
  if (files.empty()) refuse_empty(location_, part_);
  for (const std::optional<fs::path>& file : {config(), tokenizer()}) {
    if (file) files.push_back(*file);
  }
  return files;
}

std::string PartFiles::sampled_digest() const {
  constexpr size_t kSamples = 64;
  constexpr size_t kSampleBytes = 16384;
  uint64_t hash = 0;
  for (const fs::path& path : all()) {
    const MappedFile file(path);
    const size_t size = file.bytes().size();
    hash += size;
    for (size_t offset = 0; offset < size; offset += std::max(kSampleBytes, size / kSamples)) {
      const std::string_view sample = file.bytes().substr(offset, kSampleBytes);
      hash = seeded_hash(sample, hash);
    }
  }
  return fmt::format("{:016x}", hash);
}

}  // namespace sla2::model

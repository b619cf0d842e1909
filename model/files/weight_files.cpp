#include "model/files/weight_files.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <regex>

#include "base/error.h"
#include "base/text.h"
#include "model/files/limits.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

// The name counts only for a file that is neither, and then chooses the complaint.
bool is_pickled(const fs::path& path) {
  constexpr size_t kHeaderStart = 8;
  const MappedFile file(path);
  if (file.bytes().size() > kHeaderStart && file.bytes()[kHeaderStart] == '{') return false;
  const std::string extension = lower_case(path.extension());
  return file.bytes().starts_with("PK") || extension == ".pth" || extension == ".pt" || extension == ".bin" ||
         extension == ".ckpt";
}

std::string without_wrappers(std::string name) {
  for (const std::string_view wrapper : {"_orig_mod.", "_fsdp_wrapped_module.", "_checkpoint_wrapped_module."}) {
    for (size_t place = 0; (place = name.find(wrapper, place)) != std::string::npos;) name.erase(place, wrapper.size());
  }
  return name;
}

struct Quantizer {
  /// How the name of one of its tensors ends.
  std::string_view ending;
  std::string_view title;
};

constexpr auto kQuantizers = std::to_array<Quantizer>({{".bitsandbytes__nf4", "to NF4 by bitsandbytes"},
                                                       {".bitsandbytes__fp4", "to FP4 by bitsandbytes"},
                                                       {".absmax", "to 4 bits by bitsandbytes"},
                                                       {".SCB", "to 8-bit integers by bitsandbytes"},
                                                       {".int8_weight", "to 8-bit integers, as TurboDiffusion does"},
                                                       {".qweight", "to packed integers, as GPTQ and SVDQuant do"},
                                                       {".weight_scale_2", "to 4 bits with two scales, as in NVFP4"},
                                                       {".weight_global_scale", "to NVFP4"},
                                                       {".weight_packed", "to packed numbers by compressed-tensors"},
                                                       {".weight._data", "by Quanto"},
                                                       {".weight._scale", "by Quanto"},
                                                       {".weight_scale_inv", "with a scale for each block"}});

}  // namespace

std::vector<fs::path> shards_of(const fs::path& file) {
  static const std::regex pattern(R"((.*)-\d{5}-of-(\d{5})\.safetensors)");
  const std::string name = file.filename();
  std::smatch match;
  if (!std::regex_match(name, match, pattern)) return {file};
  const size_t count = std::stoul(match.str(2));
  if (count > kMostShards)
    throw InputError(fmt::format("{} is one of more shards than the limit of {}", file.string(), kMostShards));
  std::vector<fs::path> shards;
  for (size_t shard = 1; shard <= count; ++shard) {
    shards.push_back(file.parent_path() / fmt::format("{}-{:05}-of-{:05}.safetensors", match.str(1), shard, count));
    if (std::error_code absent; !fs::exists(shards.back(), absent)) break;
  }
  if (std::ranges::count(shards, file) == 0) shards.insert(std::ranges::lower_bound(shards, file), file);
  return shards;
}

IndexedFile index_weight_files(const std::vector<fs::path>& files) {
  IndexedFile all;
  for (const fs::path& path : files) {
    IndexedFile file = is_pickled(path) ? index_pth(path) : index_safetensors(path);
    if (all.metadata.empty()) all.metadata = std::move(file.metadata);
    while (!file.tensors.empty()) {
      auto entry = file.tensors.extract(file.tensors.begin());
      entry.key() = without_wrappers(entry.key());
      if (const auto result = all.tensors.insert(std::move(entry)); !result.inserted)
        throw InputError(fmt::format("{} repeats the tensor {}", path.string(), excerpt(result.position->first)));
    }
    if (all.tensors.size() > kMostTensors) {
      throw InputError(
          fmt::format("the shards up to {} have more tensors than the limit of {}", path.string(), kMostTensors));
    }
  }
  return all;
}

void refuse_quantized(const std::string& place, const IndexedTensors& tensors) {
  const auto refuse = [&](std::string_view how) {
    throw InputError(fmt::format("{} is quantized {}, which sla2 does not read; {}", place, how, kWhereFullWeightsAre));
  };
  for (const auto& [ending, title] : kQuantizers) {
    if (std::ranges::any_of(tensors, [&](const auto& entry) { return entry.first.ends_with(ending); })) refuse(title);
  }
  for (const auto& [name, tensor] : tensors) {
    // Unsigned bytes may stand for anything, such as two numbers of 4 bits.
    if (name.ends_with(".weight") && tensor.type == "I8") refuse("to integers");
  }
}

}  // namespace sla2::model

#pragma once

#include <cstddef>
#include <string_view>

// How much a model's files may ask of their reader, far beyond any published model. docs/models.md lists these.
namespace sla2::model {

inline constexpr size_t kMib = 1U << 20U;

/// In one file, and in all the shards of a part.
inline constexpr size_t kMostTensors = 100'000;
inline constexpr size_t kLongestTensorName = 512;
inline constexpr size_t kMostShards = 1000;
/// The entries of a safetensors file's metadata.
inline constexpr size_t kMostNotes = 10'000;
/// Of JSON, and of a pickle's containers.
inline constexpr size_t kDeepestNesting = 16;

struct JsonLimits {
  size_t mib;
  size_t values;
};

/// A config.json, and any other file of settings.
inline constexpr JsonLimits kSettingsLimits{1, 10'000};
inline constexpr JsonLimits kShardIndexLimits{16, kMostTensors};
inline constexpr JsonLimits kHeaderLimits{32, 1'000'000};
inline constexpr JsonLimits kTokenizerLimits{64, 2'000'000};

inline constexpr size_t kSentencePieceMib = 16;
inline constexpr size_t kMostPickleInstructions = 1'000'000;
/// Of the list of a .pth file's members.
inline constexpr size_t kZipDirectoryMib = 8;

/// A search for a part goes so many folders down, and meets so many folders and files of weights.
inline constexpr int kDeepestSubfolder = 4;
inline constexpr size_t kMostSearched = 2000;

/// These throw FormatError.
void check_tensor_count(size_t count);
void check_tensor_name(std::string_view name);

}  // namespace sla2::model

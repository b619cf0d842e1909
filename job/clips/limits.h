#pragma once

#include <cstddef>

// How much a data folder may hold. docs/data.md states each of these.
namespace sla2 {

/// Of a table, a list of clips or a list of prompts. It is about what real rows take to reach kMostTableKib.
inline constexpr size_t kMostRows = 5'000'000;
inline constexpr size_t kMostRowsWithoutClip = 100'000;
/// As in Excel. An embedding may have a column for each of its numbers.
inline constexpr size_t kMostColumns = 16'384;
/// Of brackets in JSON, and of folders in a data folder or in a table's path.
inline constexpr size_t kMostNesting = 64;
inline constexpr size_t kMostValuesInRecord = 500'000;
inline constexpr size_t kMostCaptionsOfClip = 1'000;

inline constexpr size_t kMostCaptionKib = 64;
/// Of the JSON file beside a clip.
inline constexpr size_t kMostRecordKib = size_t{16} * 1024;
inline constexpr size_t kMostTableKib = size_t{512} * 1024;

}  // namespace sla2

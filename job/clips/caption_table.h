#pragma once

#include <string_view>

#include "job/clips/table_rows.h"

// The tables in which other trainers keep captions. Each function takes decoded text, and throws an InputError whose
// message completes "the file ...".
namespace sla2 {

/// CSV with any usual separator, JSON or JSON Lines, told apart by the text itself. It may be in a Markdown fence.
CaptionTable parse_table(std::string_view text);

/// The JSON file beside one clip, as parse_json_record() reads it. It may be in a fence too.
CaptionTable parse_record(std::string_view text);

/// A list of clips and a list of their captions, each with one to a line.
CaptionTable parse_lists(std::string_view clips, std::string_view captions);

}  // namespace sla2

#pragma once

#include <string_view>

#include "job/clips/table_rows.h"

// Both hold one record at a time in memory, and throw an InputError whose message completes "the file ...".
namespace sla2 {

/// JSON or JSON Lines.
CaptionTable parse_json_table(std::string_view text);

/// The JSON file beside one clip: a record, a list of records, or its captions alone. It has no rows if the file has no
/// place for a caption, or is a table of several clips.
CaptionTable parse_json_record(std::string_view text);

}  // namespace sla2

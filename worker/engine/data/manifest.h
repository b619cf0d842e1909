#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "job/spec/shape.h"
#include "sla2/v1/report.pb.h"

namespace sla2::data {

/// A sample that has been encoded: one window of a clip, with one of its captions.
struct Entry {
  /// The clip's path from the data folder.
  std::string name;
  Shape shape;
  /// The keys of its latents and of its caption's features in the cache.
  std::string latents;
  std::string text;
  /// Seconds from the clip's first frame.
  double start = 0;
  /// The key of the picture that the model is given with it. Empty for none.
  std::string picture;

  bool operator==(const Entry&) const = default;
};

/// A file that cannot be used.
struct Skipped {
  std::string name;
  std::string reason;

  bool operator==(const Skipped&) const = default;
};

/// The result of preparing. Each list is sorted by name.
struct Manifest {
  std::vector<Entry> training;
  std::vector<Entry> held_out;
  std::vector<Skipped> skipped;
  /// The width of the text encoder's features.
  int64_t text_width = 0;
  /// The key of the empty caption's features.
  std::string empty_text;
  model::LatentSpace space = model::kWan21Latents;

  bool operator==(const Manifest&) const = default;
};

std::string manifest_to_json(const Manifest& manifest);

/// An InputError if the text is damaged or of a newer version.
Manifest manifest_from_json(std::string_view json);

/// The manifest's part of the report.
v1::DataReport data_report(const Manifest& manifest);

}  // namespace sla2::data

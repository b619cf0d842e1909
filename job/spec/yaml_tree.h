#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace sla2 {

/// A YAML value that knows where it was written. Unlike yaml-cpp's own nodes, it has its aliases expanded.
struct YamlNode {
  /// kRemoved is a key that an override took out. It stays in the tree, so that a misspelt one is noticed.
  enum class Type { kEmpty, kScalar, kList, kMap, kRemoved };

  Type type = Type::kEmpty;
  /// Its key, if it is a child of a map. The same key may occur twice.
  std::string key;
  std::string text;
  std::vector<YamlNode> children;
  /// "job.yaml:12", or the override that gave it.
  std::string place;
  bool from_override = false;
  /// A value without quotes, or a list in brackets.
  bool is_bare = false;
};

/// Parses UTF-8 text of one document. An InputError if it is malformed, or too deep or large once expanded.
YamlNode parse_yaml(const std::string& text, const std::string& file);

/// Puts `value` under a path such as "data.frames", adding the sections that it needs.
void set_key(YamlNode& root, const std::string& path, YamlNode value);

/// Applies `key.path=value` to a document. The value null removes the key.
void apply_override(YamlNode& root, std::string_view assignment);

}  // namespace sla2

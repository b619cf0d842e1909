#pragma once

#include <map>
#include <string>
#include <vector>

namespace sla2 {

/// Gathers what is wrong with a job, so that the user sees it all at once, each fault with its file and line.
class Faults {
 public:
  Faults() = default;
  /// `scope` ends each line, in brackets.
  explicit Faults(std::string scope) : scope_(std::move(scope)) {}

  /// Records where a key such as "data.frames", or an element such as "data.frames[1]", was written.
  /// The empty key stands for the whole job.
  void locate(const std::string& key, const std::string& place) { places_[key] = place; }

  /// Adds a fault of a key, at the key's place or else at that of the nearest section around it.
  void add(const std::string& key, const std::string& cause) { lines_.push_back(line_of(key, cause)); }

  /// Likewise for what is allowed, but hardly what the user meant.
  void doubt(const std::string& key, const std::string& cause) { doubts_.push_back(line_of(key, cause)); }
  const std::vector<std::string>& doubts() const { return doubts_; }

  /// Throws an InputError with a line for each fault, if there is any.
  void throw_if_any() const;

 private:
  std::string line_of(const std::string& key, const std::string& cause) const;

  std::string scope_;
  std::map<std::string, std::string> places_;
  std::vector<std::string> lines_;
  std::vector<std::string> doubts_;
};

/// "section.key", or the key alone at the top.
std::string join_keys(const std::string& section, const std::string& key);

}  // namespace sla2

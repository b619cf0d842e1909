#include "job/spec/job_reader.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <numeric>

#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"
#include "job/spec/setting_values.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using settings::Field;
using settings::Message;
using settings::Section;
using Type = YamlNode::Type;

// Insertions, deletions and replacements of a letter.
size_t edit_distance(const std::string& from, const std::string& to) {
  std::vector<size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j < row.size(); ++j) {
      const size_t replaced = diagonal + (letter == to[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

std::vector<std::string> keys_of(const Section& section) {
  std::vector<std::string> keys;
  for (const Field* field : settings::fields_of(section)) keys.push_back(field->name());
  return keys;
}

// Empty if no key of the section is close.
std::string likely_key(const Section& section, const std::string& written) {
  static const std::map<std::string, std::string> kOtherTrainers{
      {"lr", "learning_rate"},  {"resolution", "size"}, {"batch_size", "batch"},    {"num_frames", "frames"},
      {"output_dir", "output"}, {"max_steps", "steps"}, {"warmup", "warmup_steps"}, {"dataset", "data"}};
  std::string key = lower_case(written);
  if (kOtherTrainers.contains(key)) key = kOtherTrainers.at(key);
  const std::string nearest =
      std::ranges::min(keys_of(section), {}, [&](const std::string& known) { return edit_distance(key, known); });
  return edit_distance(key, nearest) <= std::min<size_t>(nearest.size() / 2, 2) ? nearest : "";
}

void find_sections_with(const std::string& key, const Section& section, const std::string& path,
                        std::vector<std::string>& found) {
  if (section.FindFieldByName(key) != nullptr) found.push_back(path.empty() ? "at the top level" : "under " + path);
  for (const Field* field : settings::fields_of(section)) {
    if (field->message_type() == nullptr) continue;
    find_sections_with(key, *field->message_type(), join_keys(path, field->name()), found);
  }
}

std::string unknown_key_cause(const Section& section, const std::string& key) {
  if (key == "variants") return "misplaced key; it belongs at the top level";
  if (&section == v1::Job::descriptor() && edit_distance(lower_case(key), "variants") <= 2) {
    return "unknown key; did you mean variants?";
  }
  std::vector<std::string> homes;
  find_sections_with(key, *v1::Job::descriptor(), "", homes);
  if (!homes.empty()) return fmt::format("misplaced key; it belongs {}", fmt::join(homes, " or "));
  if (key.find('.') != std::string::npos) return "unknown key; in a file, indent a key under its section";
  if (key.find_first_of(":=") != std::string::npos) return "unknown key; a colon and a space must follow a key";
  const std::string likely = likely_key(section, key);
  if (!likely.empty()) return "unknown key; did you mean " + likely + "?";
  return fmt::format("unknown key; the keys here are {}", fmt::join(keys_of(section), ", "));
}

// In brackets, YAML ends a value at every comma. Whole prompts can be told from pieces by their full stops.
void doubt_prompts(const YamlNode& node, const std::string& key, const fs::path& folder, Faults& faults) {
  for (size_t i = 1; node.is_bare && i < node.children.size(); ++i) {
    const YamlNode& before = node.children[i - 1];
    const bool is_sentence = before.text.find_last_of(".!?") == before.text.size() - 1;
    if (!before.is_bare || !node.children[i].is_bare || is_sentence) continue;
    faults.doubt(key, fmt::format("the commas make {} prompts of this list, and one is '{}'; put each prompt in quotes",
                                  node.children.size(), before.text));
    break;
  }
  for (const YamlNode& prompt : node.type == Type::kList ? node.children : std::vector{node}) {
    std::error_code no_path;
    const fs::path start = prompt.from_override ? fs::current_path() : folder;
    const fs::path file = (start / prompt.text).lexically_normal();
    // The coordinator reads job files too, and must not tell what lies elsewhere.
    const bool is_file = !start.empty() && lies_in(file, start) && fs::is_regular_file(file, no_path);
    if (is_file || lower_case(prompt.text).ends_with(".txt")) {
      faults.doubt(key, fmt::format("'{}' is taken as a prompt; give a file of prompts as prompts_file", prompt.text));
    }
  }
}

class Reader {
 public:
  Reader(fs::path folder, Faults& faults) : folder_(std::move(folder)), faults_(faults) {}

  void read_section(const YamlNode& node, Message& message, const std::string& path) {
    const Section& section = *message.GetDescriptor();
    if (node.type == Type::kScalar || node.type == Type::kList) {
      faults_.add(path, fmt::format("expected indented lines of the form 'key: value', with the keys {}",
                                    fmt::join(keys_of(section), ", ")));
      return;
    }
    std::map<std::string, std::string> seen;
    for (const YamlNode& child : node.children) {
      const std::string key = join_keys(path, child.key);
      faults_.locate(key, child.place);
      const Field* field = section.FindFieldByName(child.key);
      if (field == nullptr) {
        faults_.add(key, unknown_key_cause(section, child.key));
      } else if (const auto [first, is_new] = seen.emplace(child.key, child.place); !is_new) {
        faults_.add(key, "repeated key, first given at " + first->second + "; keep one of them");
      } else if (child.type != Type::kRemoved) {
        read_field(child, message, *field, key);
        if (key == "evaluate.prompts") doubt_prompts(child, key, folder_, faults_);
      }
    }
  }

 private:
  void read_field(const YamlNode& node, Message& message, const Field& field, const std::string& key) {
    if (node.type != Type::kList || !field.is_repeated()) {
      read_one(node, message, field, key);
    } else if (node.children.empty()) {
      faults_.add(key, "the list is empty; give a value, or remove the key");
    } else {
      for (size_t i = 0; i < node.children.size(); ++i) {
        const std::string element = fmt::format("{}[{}]", key, i);
        faults_.locate(element, node.children[i].place);
        read_one(node.children[i], message, field, element);
      }
    }
  }

  void read_one(const YamlNode& node, Message& message, const Field& field, const std::string& key) {
    if (field.message_type() == nullptr) return read_value(node, message, field, key);
    if (!field.is_repeated())
      return read_section(node, *message.GetReflection()->MutableMessage(&message, &field), key);
    Message& entry = *message.GetReflection()->AddMessage(&message, &field);
    // In a list, a section's first key may stand for it.
    if (node.type == Type::kScalar) return read_value(node, entry, *field.message_type()->field(0), key);
    read_section(node, entry, key);
  }

  void read_value(const YamlNode& node, Message& message, const Field& field, const std::string& key) {
    try {
      if (node.type == Type::kEmpty) throw InputError("the value is missing; give one, or remove the key");
      if (node.type == Type::kList) throw InputError("expected one value, not a list");
      if (node.type == Type::kMap) throw InputError("expected a value, not a section; check the indentation below");
      const settings::Value value =
          settings::parse_value(field, node.text, node.from_override ? fs::current_path() : folder_);
      settings::check_value(field, value);
      settings::add_value(message, field, value);
    } catch (const InputError& error) {
      faults_.add(key, printable(error.what()));
    }
  }

  fs::path folder_;
  Faults& faults_;
};

}  // namespace

v1::Job read_job(const YamlNode& document, const fs::path& folder, Faults& faults) {
  v1::Job job;
  faults.locate("", document.place);
  Reader(folder, faults).read_section(document, job, "");
  return job;
}

}  // namespace sla2

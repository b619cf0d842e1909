#include "job/spec/yaml_tree.h"

#include <fmt/core.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include <algorithm>
#include <functional>
#include <map>
#include <sstream>
#include <utility>

#include "base/error.h"
#include "base/text.h"

namespace sla2 {
namespace {

using Type = YamlNode::Type;
using Locate = std::function<std::string(int line)>;

constexpr size_t kMaxDepth = 16;
constexpr size_t kMaxValues = 10'000;
constexpr size_t kMaxScalarBytes = 4096;

size_t depth_of(const YamlNode& node) {
  size_t depth = 0;
  for (const YamlNode& child : node.children) depth = std::max(depth, 1 + depth_of(child));
  return depth;
}

size_t size_of(const YamlNode& node) {
  size_t size = 1;
  for (const YamlNode& child : node.children) size += size_of(child);
  return size;
}

// Pairs a map's keys with its values, and expands the merge key, `<<`.
std::vector<YamlNode> keyed(std::vector<YamlNode> keys_and_values) {
  std::vector<YamlNode> entries;
  std::vector<YamlNode> merged;
  for (size_t i = 0; i + 1 < keys_and_values.size(); i += 2) {
    const YamlNode& key = keys_and_values[i];
    YamlNode& value = keys_and_values[i + 1];
    if (key.type != Type::kScalar) throw InputError(key.place + ": a key must be a plain word");
    if (key.text == "<<" && value.type == Type::kMap) {
      merged.insert(merged.end(), value.children.begin(), value.children.end());
      continue;
    }
    value.key = trimmed(key.text);
    value.place = key.place;
    entries.push_back(std::move(value));
  }
  for (YamlNode& entry : merged) {
    if (std::ranges::count(entries, entry.key, &YamlNode::key) == 0) entries.push_back(std::move(entry));
  }
  return entries;
}

class TreeBuilder : public YAML::EventHandler {
 public:
  TreeBuilder(Locate locate, bool from_override) : locate_(std::move(locate)), from_override_(from_override) {}

  YamlNode take_root() { return std::move(root_); }

  void OnDocumentStart(const YAML::Mark& mark) override {
    // yaml-cpp 0.7 answers some malformed input, such as a leading comma, with empty documents without end.
    if (++documents_ > kMaxDepth) fail(mark, "this is not valid YAML");
  }
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override { add(make(Type::kEmpty, mark), anchor); }

  void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                const std::string& value) override {
    if (tag.size() > 1 && tag.starts_with('!')) fail(mark, "tags such as " + printable(tag) + " are not supported");
    if (value.size() > kMaxScalarBytes) fail(mark, fmt::format("a value is longer than {} bytes", kMaxScalarBytes));
    YamlNode node = make(Type::kScalar, mark);
    node.text = value;
    node.is_bare = tag == "?";
    add(std::move(node), anchor);
  }

  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end()) fail(mark, "an alias refers to the section that holds it");
    admit(mark, size_of(found->second), depth_of(found->second));
    add(found->second, YAML::NullAnchor);
  }

  void OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value style) override {
    open_.emplace_back(make(Type::kList, mark), anchor).first.is_bare = style == YAML::EmitterStyle::Flow;
  }
  void OnSequenceEnd() override { close(); }

  void OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    open_.emplace_back(make(Type::kMap, mark), anchor);
  }
  void OnMapEnd() override { close(); }

 private:
  [[noreturn]] void fail(const YAML::Mark& mark, const std::string& cause) const {
    throw InputError(locate_(mark.line + 1) + ": " + cause);
  }

  void admit(const YAML::Mark& mark, size_t values, size_t depth) {
    values_ += values;
    if (values_ > kMaxValues) fail(mark, fmt::format("there are more than {} values, aliases included", kMaxValues));
    if (open_.size() + depth > kMaxDepth) fail(mark, fmt::format("nested more than {} levels deep", kMaxDepth));
  }

  YamlNode make(Type type, const YAML::Mark& mark) {
    admit(mark, 1, 0);
    return {.type = type, .place = locate_(mark.line + 1), .from_override = from_override_};
  }

  void close() {
    auto [node, anchor] = std::move(open_.back());
    open_.pop_back();
    if (node.type == Type::kMap) node.children = keyed(std::move(node.children));
    add(std::move(node), anchor);
  }

  void add(YamlNode node, YAML::anchor_t anchor) {
    if (anchor != YAML::NullAnchor) anchors_[anchor] = node;
    if (!open_.empty()) {
      open_.back().first.children.push_back(std::move(node));
    } else if (root_.type == Type::kEmpty) {
      root_ = std::move(node);
    } else if (node.type != Type::kEmpty) {
      throw InputError(node.place + ": a second document starts here; check the indentation, or remove the ---");
    }
  }

  Locate locate_;
  bool from_override_;
  size_t documents_ = 0;
  size_t values_ = 0;
  std::vector<std::pair<YamlNode, YAML::anchor_t>> open_;
  std::map<YAML::anchor_t, YamlNode> anchors_;
  YamlNode root_;
};

YamlNode parse(const std::string& text, const Locate& locate, bool from_override) {
  std::istringstream stream(text);
  TreeBuilder builder(locate, from_override);
  try {
    YAML::Parser parser(stream);
    while (parser.HandleNextDocument(builder)) {
    }
  } catch (const YAML::Exception& error) {
    const char* fix = error.msg.find("escape") != std::string::npos || error.msg.find("hex") != std::string::npos
                          ? "put text with backslashes in single quotes"
                          : "check the indentation, brackets and quotes here and just above";
    throw InputError(fmt::format("{}: this is not valid YAML ({}); {}", locate(std::max(error.mark.line, 0) + 1),
                                 printable(error.msg), fix));
  }
  return builder.take_root();
}

// yaml-cpp takes such a line for another level, or for part of a key, and blames something else.
void require_plain_spaces(const std::string& text, const Locate& locate) {
  std::istringstream lines(text);
  int number = 0;
  for (std::string line; std::getline(lines, line);) {
    ++number;
    const std::string_view content = trimmed(line);
    if (content.empty() || content.starts_with('#')) continue;
    if (line.find_first_not_of(' ') < static_cast<size_t>(content.data() - line.data())) {
      throw InputError(locate(number) + ": this line is indented with a tab or a special space; use plain spaces");
    }
    if (const size_t colon = content.find(':'); colon != std::string_view::npos && colon == content.find(":\u00A0")) {
      throw InputError(locate(number) + ": a no-break space follows the colon; use a plain space");
    }
  }
}

}  // namespace

YamlNode parse_yaml(const std::string& text, const std::string& file) {
  const Locate locate = [&](int line) { return fmt::format("{}:{}", file, line); };
  // JSON may be indented with anything.
  if (!trimmed(text).starts_with('{')) require_plain_spaces(text, locate);
  return parse(text, locate, false);
}

void set_key(YamlNode& root, const std::string& path, YamlNode value) {
  const std::string place = value.place;
  if (std::cmp_greater(std::ranges::count(path, '.'), kMaxDepth)) throw InputError(place + ": no key is this deep");

  YamlNode* node = &root;
  std::istringstream keys(path + '.');
  for (std::string key; std::getline(keys, key, '.');) {
    if (node->type == Type::kEmpty || (node->type == Type::kRemoved && value.type != Type::kRemoved)) {
      node->type = Type::kMap;
    }
    if (node->type == Type::kRemoved) return;
    if (node->type != Type::kMap) throw InputError(place + ": " + printable(node->key) + " is not a section");
    const auto found = std::ranges::find(node->children, key, &YamlNode::key);
    if (found != node->children.end()) {
      node = &*found;
      continue;
    }
    // Removing a key must not add its section, and with it a stage.
    const Type type = value.type == Type::kRemoved ? Type::kRemoved : Type::kEmpty;
    node = &node->children.emplace_back(YamlNode{.type = type, .key = key, .place = place});
  }
  value.key = node->key;
  *node = std::move(value);
}

void apply_override(YamlNode& root, std::string_view assignment) {
  const std::string place = "--set " + printable(assignment);
  const size_t equals = assignment.find('=');
  if (equals == std::string_view::npos) throw InputError(place + ": write key.path=value, as in finetune.steps=100");
  const std::string path(trimmed(assignment.substr(0, equals)));
  const std::string text(trimmed(assignment.substr(equals + 1)));
  if (text.empty()) throw InputError(place + ": the value is missing; null removes a key");

  // Any other value is taken as it stands, so that a # or a colon in a path needs no second pair of quotes.
  YamlNode value{.type = Type::kScalar, .text = text, .place = place, .from_override = true};
  if (text.find_first_of("[{\"'") == 0) value = parse(text, [&](int) -> const std::string& { return place; }, true);
  if (text == "null") value.type = Type::kRemoved;
  set_key(root, path, std::move(value));
}

}  // namespace sla2

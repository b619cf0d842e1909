#include "job/spec/variant_reader.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/job_reader.h"

namespace sla2 {
namespace {

using Type = YamlNode::Type;

constexpr std::array kKeysOfTheWhole{"name", "output", "priority", "device", "variants"};

void require_section(const YamlNode& node, const std::string& key, const char* example) {
  if (node.type != Type::kScalar && node.type != Type::kList) return;
  throw InputError(fmt::format("{}: {}: expected indented lines such as '{}'", node.place, printable(key), example));
}

// A section changes only the keys that it names, as does its dotted spelling.
void apply_changes(const YamlNode& section, const std::string& path, YamlNode& document) {
  for (YamlNode change : section.children) {
    const std::string key = join_keys(path, change.key);
    if (std::ranges::count(kKeysOfTheWhole, key.substr(0, key.find('.'))) > 0) {
      throw InputError(fmt::format("{}: {}: a variant cannot change this key", change.place, printable(key)));
    }
    if (change.type == Type::kMap && !change.children.empty()) {
      apply_changes(change, key, document);
      continue;
    }
    if (change.type == Type::kEmpty) change.type = Type::kRemoved;
    set_key(document, key, std::move(change));
  }
}

}  // namespace

std::vector<YamlNode> take_variants(YamlNode& document) {
  std::vector<YamlNode> variants;
  std::erase_if(document.children, [&](const YamlNode& node) {
    if (node.key != "variants") return false;
    require_section(node, node.key, "baseline: {attention.method: sla}");
    for (const YamlNode& variant : node.children) {
      require_section(variant, "variants." + variant.key, "attention.method: sla");
      if (variant.type != Type::kRemoved) variants.push_back(variant);
    }
    return true;
  });
  return variants;
}

v1::Job read_variant(const YamlNode& changes, YamlNode document, const std::filesystem::path& folder, Faults& faults) {
  // The changes go into the document and not the job, so that defaults follow the keys that they derive from.
  apply_changes(changes, "", document);
  v1::Job variant = read_job(document, folder, faults);
  faults.throw_if_any();
  faults.locate("variants", changes.place);
  variant.set_name(changes.key);
  return variant;
}

}  // namespace sla2

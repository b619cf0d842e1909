#include "job/spec/variants.h"

#include <algorithm>

#include "base/error.h"
#include "base/text.h"

namespace sla2 {

const v1::Job& variant_of(const v1::Job& job, const std::string& variant) {
  // NOLINTNEXTLINE(bugprone-return-const-ref-from-parameter): either result is a part of the caller's job.
  if (variant.empty()) return job;
  const auto found = std::ranges::find(job.variants(), variant, &v1::Job::name);
  if (found == job.variants().end()) throw InputError("the job has no variant named " + printable(variant));
  return *found;
}

std::vector<std::string> variant_names(const v1::Job& job) {
  std::vector<std::string> names{""};
  for (const v1::Job& variant : job.variants()) names.push_back(variant.name());
  return names;
}

std::filesystem::path variant_folder(const v1::Job& job, const std::string& variant) {
  const std::filesystem::path output = job.output();
  return variant.empty() ? output : output / "variants" / variant;
}

}  // namespace sla2

#include "model/files/bounded_json.h"

#include <fmt/core.h>

#include <nlohmann/json.hpp>
#include <set>

#include "base/error.h"
#include "model/files/mapped_file.h"
#include "model/files/tensor_index.h"

namespace sla2::model {
namespace {

using nlohmann::json;

// The library's parser with a callback would do in one pass, but takes quadratic time in the number of objects.
class Meter : public json::json_sax_t {
 public:
  Meter(size_t most_values, bool unique_keys) : most_values_(most_values), unique_keys_(unique_keys) {}

  bool null() override { return count(); }
  bool boolean(bool /*value*/) override { return count(); }
  bool number_integer(number_integer_t /*value*/) override { return count(); }
  bool number_unsigned(number_unsigned_t /*value*/) override { return count(); }
  bool number_float(number_float_t /*value*/, const string_t& /*text*/) override { return count(); }
  bool string(string_t& /*value*/) override { return count(); }
  bool binary(binary_t& /*value*/) override { return count(); }
  bool start_object(size_t /*size*/) override { return enter(); }
  bool start_array(size_t /*size*/) override { return enter(); }
  bool end_object() override { return leave(); }
  bool end_array() override { return leave(); }
  bool parse_error(size_t /*place*/, const std::string& /*token*/, const json::exception& /*error*/) override {
    return false;
  }

  bool key(string_t& name) override {
    if (unique_keys_ && depth_ == 1 && !keys_.insert(name).second)
      throw FormatError(fmt::format("lists '{}' twice", excerpt(name)));
    return true;
  }

 private:
  bool count() {
    if (++values_ > most_values_) throw FormatError(fmt::format("has more values than the limit of {}", most_values_));
    return true;
  }

  bool enter() {
    if (++depth_ > kDeepestNesting)
      throw FormatError(fmt::format("is nested more deeply than the limit of {} levels", kDeepestNesting));
    return count();
  }

  bool leave() {
    --depth_;
    return true;
  }

  size_t most_values_;
  bool unique_keys_;
  size_t values_ = 0;
  size_t depth_ = 0;
  std::set<std::string> keys_;
};

}  // namespace

json parse_bounded_object(std::string_view text, const JsonLimits& limits, bool unique_keys) {
  if (text.size() > limits.mib * kMib) throw FormatError(fmt::format("is larger than the limit of {} MiB", limits.mib));
  Meter meter(limits.values, unique_keys);
  if (!json::sax_parse(text, &meter)) throw FormatError("is not valid JSON");
  json object = json::parse(text);
  if (!object.is_object()) throw FormatError("is not a valid JSON object");
  return object;
}

json read_bounded_object(const std::filesystem::path& path, const JsonLimits& limits) {
  try {
    return parse_bounded_object(MappedFile(path).bytes(), limits);
  } catch (const FormatError& error) {
    throw InputError(fmt::format("{} {}", path.string(), error.what()));
  }
}

}  // namespace sla2::model

#include "job/output/report_json.h"

#include <google/protobuf/util/json_util.h>

#include <nlohmann/json.hpp>
#include <stdexcept>

namespace sla2 {
namespace {

// Protobuf takes an empty list for a zero, and prints it.
void erase_empty_lists(nlohmann::ordered_json& report) {
  for (const char* key :
       {"samples", "calibrate", "scores", "previews", "variants", "activities", "changes", "slot_seconds"}) {
    if (report[key].empty()) report.erase(key);
  }
  if (report.contains("evaluate") && report["evaluate"]["layer_sparsity"].empty())
    report["evaluate"].erase("layer_sparsity");
  if (!report.contains("variants")) return;
  for (nlohmann::ordered_json& variant : report["variants"]) erase_empty_lists(variant);
}

}  // namespace

std::string report_json(const v1::Report& report) {
  google::protobuf::util::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  options.always_print_primitive_fields = true;
  std::string text;
  const auto status = google::protobuf::util::MessageToJsonString(report, &text, options);
  if (!status.ok()) throw std::runtime_error("cannot write the report: " + status.ToString());
  nlohmann::ordered_json json = nlohmann::ordered_json::parse(text);
  erase_empty_lists(json);
  return json.dump(2) + "\n";
}

}  // namespace sla2

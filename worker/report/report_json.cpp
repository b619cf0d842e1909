#include <google/protobuf/util/json_util.h>

#include <nlohmann/json.hpp>
#include <stdexcept>

#include "worker/report/report.h"

namespace sla2 {

std::string report_json(const v1::Report& report) {
  google::protobuf::util::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  options.always_print_primitive_fields = true;
  std::string text;
  const auto status = google::protobuf::util::MessageToJsonString(report, &text, options);
  if (!status.ok()) throw std::runtime_error("cannot write the report: " + status.ToString());
  nlohmann::ordered_json json = nlohmann::ordered_json::parse(text);
  // Protobuf takes an empty list for a zero, and prints it.
  if (report.samples().empty()) json.erase("samples");
  if (report.calibrate().empty()) json.erase("calibrate");
  return json.dump(2) + "\n";
}

}  // namespace sla2

#include "cli/json.h"

#include <google/protobuf/util/time_util.h>

#include <nlohmann/json.hpp>

#include "rpc/status.h"

namespace sla2::cli {
namespace {

using google::protobuf::FieldDescriptor;
using google::protobuf::Message;
using Json = nlohmann::ordered_json;

Json convert(const Message& message);

/// `index` is that of an element, and is not used for a field that is not repeated.
Json convert(const Message& message, const FieldDescriptor* field, int index) {
  using google::protobuf::Reflection;
  const Reflection& reflection = *message.GetReflection();
  const auto get = [&](auto single, auto element) -> decltype(auto) {
    return field->is_repeated() ? (reflection.*element)(message, field, index) : (reflection.*single)(message, field);
  };
  switch (field->cpp_type()) {
    case FieldDescriptor::CPPTYPE_INT32:
      return get(&Reflection::GetInt32, &Reflection::GetRepeatedInt32);
    case FieldDescriptor::CPPTYPE_INT64:
      return get(&Reflection::GetInt64, &Reflection::GetRepeatedInt64);
    case FieldDescriptor::CPPTYPE_UINT32:
      return get(&Reflection::GetUInt32, &Reflection::GetRepeatedUInt32);
    case FieldDescriptor::CPPTYPE_UINT64:
      return get(&Reflection::GetUInt64, &Reflection::GetRepeatedUInt64);
    case FieldDescriptor::CPPTYPE_DOUBLE:
      return get(&Reflection::GetDouble, &Reflection::GetRepeatedDouble);
    case FieldDescriptor::CPPTYPE_FLOAT:
      return get(&Reflection::GetFloat, &Reflection::GetRepeatedFloat);
    case FieldDescriptor::CPPTYPE_BOOL:
      return get(&Reflection::GetBool, &Reflection::GetRepeatedBool);
    case FieldDescriptor::CPPTYPE_STRING:
      return get(&Reflection::GetString, &Reflection::GetRepeatedString);
    case FieldDescriptor::CPPTYPE_ENUM: {
      const int number = get(&Reflection::GetEnumValue, &Reflection::GetRepeatedEnumValue);
      const auto* known = field->enum_type()->FindValueByNumber(number);
      return known != nullptr ? short_name(*known) : std::to_string(number);
    }
    case FieldDescriptor::CPPTYPE_MESSAGE:
      break;
  }
  return convert(field->is_repeated() ? reflection.GetRepeatedMessage(message, field, index)
                                      : reflection.GetMessage(message, field));
}

Json convert(const Message& message) {
  if (const auto* time = google::protobuf::DynamicCastToGenerated<google::protobuf::Timestamp>(&message)) {
    return google::protobuf::util::TimeUtil::ToString(*time);
  }
  const auto& reflection = *message.GetReflection();
  Json object = Json::object();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = message.GetDescriptor()->field(i);
    const bool can_be_absent = field->has_presence() || field->enum_type() != nullptr;
    if (field->is_repeated()) {
      Json& list = object[field->name()] = Json::array();
      for (int index = 0; index < reflection.FieldSize(message, field); ++index) {
        list.push_back(convert(message, field, index));
      }
    } else if (!can_be_absent || reflection.HasField(message, field)) {
      object[field->name()] = convert(message, field, 0);
    }
  }
  return object;
}

}  // namespace

std::string to_json(const Message& message) { return convert(message).dump(2); }

std::string submission_json(const v1::SubmitJobResponse& submitted, bool with_output) {
  Json object{{"id", submitted.id()}};
  if (with_output) object["output"] = submitted.output();
  return object.dump(2);
}

std::string workers_json(const v1::ListWorkersResponse& workers) {
  const auto flatten = [](const auto& summaries) {
    Json list = Json::array();
    for (const v1::WorkerSummary& summary : summaries) {
      Json state = convert(summary);
      state.erase("worker");
      list.emplace_back(convert(summary.worker())).update(state);
    }
    return list;
  };
  return Json{{"workers", flatten(workers.workers())}, {"lost", flatten(workers.lost())}}.dump(2);
}

}  // namespace sla2::cli

#include "job/report/tensorboard.h"

#include <google/protobuf/unknown_field_set.h>

#include <bit>
#include <cstdint>

namespace sla2 {
namespace {

using Fields = google::protobuf::UnknownFieldSet;

// The numbers of the fields that are used of TensorFlow's Event, SessionLog, Summary and Summary.Value.
enum EventField { kWallTime = 1, kStep = 2, kFileVersion = 3, kSummary = 5, kSessionLog = 7 };
enum SessionLogField { kStatus = 1 };
enum SummaryField { kValue = 1 };
enum ValueField { kTag = 1, kSimpleValue = 2 };
constexpr int kSessionStart = 1;

std::string serialized(const Fields& fields) {
  std::string bytes;
  fields.SerializeToString(&bytes);
  return bytes;
}

template <class Number>
std::string bytes_of(Number number) {
  static_assert(std::endian::native == std::endian::little);
  return {reinterpret_cast<const char*>(&number), sizeof number};
}

// CRC-32C, rotated and offset as the record format has it.
std::string masked_crc(const std::string& bytes) {
  uint32_t crc = ~0U;
  for (const unsigned char byte : bytes) {
    crc ^= byte;
    for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1U) ^ ((crc & 1U) * 0x82F63B78U);
  }
  return bytes_of(std::rotr(~crc, 15) + 0xA282EAD8U);
}

std::string record(Fields& event, double time) {
  event.AddFixed64(kWallTime, std::bit_cast<uint64_t>(time));
  const std::string data = serialized(event);
  const std::string length = bytes_of<uint64_t>(data.size());
  return length + masked_crc(length) + data + masked_crc(data);
}

}  // namespace

std::string tensorboard_header(int64_t first_step, double time) {
  Fields version;
  version.AddLengthDelimited(kFileVersion, "brain.Event:2");
  Fields session;
  session.AddVarint(kStatus, kSessionStart);
  Fields start;
  start.AddVarint(kStep, first_step);
  start.AddLengthDelimited(kSessionLog, serialized(session));
  return record(version, time) + record(start, time);
}

std::string tensorboard_record(const v1::Step& step, double time) {
  Fields summary;
  const auto add = [&](const char* tag, bool is_known, double number) {
    if (!is_known) return;
    Fields value;
    value.AddLengthDelimited(kTag, tag);
    value.AddFixed32(kSimpleValue, std::bit_cast<uint32_t>(static_cast<float>(number)));
    summary.AddLengthDelimited(kValue, serialized(value));
  };
  add("loss", step.has_loss(), step.loss());
  add("holdout_loss", step.has_holdout_loss(), step.holdout_loss());
  add("grad_norm", step.has_grad_norm(), step.grad_norm());
  add("alpha", step.has_alpha(), step.alpha());
  add("learning_rate", true, step.learning_rate());
  add("seconds", true, step.seconds());
  Fields event;
  event.AddVarint(kStep, step.step());
  event.AddLengthDelimited(kSummary, serialized(summary));
  return record(event, time);
}

}  // namespace sla2

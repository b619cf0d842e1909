#include "coordinator/web/gateway.h"

#include <google/protobuf/descriptor.h>
#include <google/protobuf/message.h>
#include <google/protobuf/util/json_util.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/impl/codegen/proto_utils.h>

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>

#include "base/clock.h"
#include "base/wording.h"

namespace sla2::coordinator::web {
namespace {

namespace protobuf = google::protobuf;
using protobuf::Message;

/// What the page needs. Nothing else can be reached through it.
constexpr auto kMethods = std::to_array<std::string_view>(
    {"sla2.v1.JobService/ListJobs", "sla2.v1.JobService/GetJob", "sla2.v1.JobService/ReadLog",
     "sla2.v1.JobService/ListWorkers", "sla2.v1.JobService/PauseJob", "sla2.v1.JobService/ResumeJob",
     "sla2.v1.JobService/CancelJob", "sla2.v1.UserService/GetCaller", "sla2.v1.FileService/Fetch"});

constexpr const char* kJson = "application/json";
constexpr int kThreads = 2;
constexpr size_t kMostWaiting = 512;
constexpr auto kPatience = std::chrono::seconds(10);

const protobuf::MethodDescriptor& describe(std::string method) {
  std::ranges::replace(method, '/', '.');
  const auto* found = protobuf::DescriptorPool::generated_pool()->FindMethodByName(method);
  if (found == nullptr) throw std::logic_error("the schema has no " + method);
  return *found;
}

std::unique_ptr<Message> make(const protobuf::Descriptor* type) {
  return std::unique_ptr<Message>(protobuf::MessageFactory::generated_factory()->GetPrototype(type)->New());
}

/// As google.rpc.Code maps them.
unsigned http_status(grpc::StatusCode code) {
  static const std::map<grpc::StatusCode, unsigned> known{
      {grpc::INVALID_ARGUMENT, 400},   {grpc::FAILED_PRECONDITION, 400},
      {grpc::OUT_OF_RANGE, 400},       {grpc::UNAUTHENTICATED, 401},
      {grpc::PERMISSION_DENIED, 403},  {grpc::NOT_FOUND, 404},
      {grpc::ALREADY_EXISTS, 409},     {grpc::ABORTED, 409},
      {grpc::RESOURCE_EXHAUSTED, 429}, {grpc::UNAVAILABLE, 503},
      {grpc::DEADLINE_EXCEEDED, 504}};
  return known.contains(code) ? known.at(code) : 500;
}

/// Leaves `answer` as it is if a stream has no message.
grpc::Status call(const std::shared_ptr<grpc::Channel>& channel, grpc::ClientContext& context,
                  const std::string& method, const Message& question, Message& answer) {
  grpc::CompletionQueue queue;
  void* tag = &queue;
  const auto succeeds = [&] {
    bool ok = false;
    return queue.Next(&tag, &ok) && ok;
  };
  const auto stream = grpc::TemplatedGenericStub<Message, Message>(channel).PrepareCall(&context, "/" + method, &queue);
  stream->StartCall(tag);
  if (succeeds()) {
    stream->WriteLast(question, {}, tag);
    succeeds();
  }
  stream->Read(&answer, tag);
  const bool has_enough = succeeds() && describe(method).server_streaming();
  if (has_enough) context.TryCancel();
  grpc::Status status;
  stream->Finish(&status, tag);
  succeeds();
  return has_enough ? grpc::Status::OK : status;
}

Response answer_to(const std::shared_ptr<grpc::Channel>& channel, const std::string& method, const Request& request,
                   Time deadline) {
  grpc::ClientContext context;
  context.set_deadline(deadline);
  const std::string authorization = request.header("authorization");
  // gRPC ends the process over other bytes.
  if (!std::ranges::all_of(authorization, [](char c) { return c >= ' ' && c <= '~'; })) {
    return refusal(401, "a token has only ASCII letters, digits and punctuation");
  }
  if (!authorization.empty()) context.AddMetadata("authorization", authorization);

  const auto question = make(describe(method).input_type());
  if (const auto parsed = protobuf::util::JsonStringToMessage(request.body, question.get()); !parsed.ok()) {
    return refusal(400, "this is no " + question->GetTypeName() + ": " + std::string(parsed.message()));
  }
  const auto answer = make(describe(method).output_type());
  if (const grpc::Status status = call(channel, context, method, *question, *answer); !status.ok()) {
    return refusal(http_status(status.error_code()), status.error_message());
  }
  protobuf::util::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  options.always_print_primitive_fields = true;
  Response response{.type = kJson};
  const auto printed = protobuf::util::MessageToJsonString(*answer, &response.body, options);
  return printed.ok() ? response : refusal(500, printed.ToString());
}

}  // namespace

Response refusal(unsigned status, std::string_view message) {
  return {status, kJson, nlohmann::json{{"message", printable_lines(message, 2000)}}.dump()};
}

Gateway::Gateway(std::shared_ptr<grpc::Channel> channel) : channel_(std::move(channel)) {
  for (const std::string_view method : kMethods) lanes_.try_emplace(std::string(method), kThreads, kMostWaiting);
}

void Gateway::forward(const std::string& method, Request request, const Reply& reply) {
  if (!lanes_.contains(method)) return reply(refusal(404, "the web page has no call " + method));
  const auto in_turn = [this, method, request = std::move(request), reply, deadline = Clock::now() + kPatience] {
    try {
      reply(answer_to(channel_, method, request, deadline));
    } catch (const std::exception& error) {
      reply(refusal(500, error.what()));
    }
  };
  if (!lanes_.at(method).add(in_turn)) reply(refusal(503, "the coordinator has too many calls waiting"));
}

}  // namespace sla2::coordinator::web

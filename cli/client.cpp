#include "cli/client.h"

#include <fmt/core.h>

#include <thread>

#include "common/error.h"
#include "coordinator/shared/channel.h"
#include "coordinator/shared/clock.h"

namespace sla2::cli {
namespace {

using Stub = v1::JobService::Stub;

constexpr auto kConnectLimit = std::chrono::seconds(5);
constexpr auto kAnswerLimit = std::chrono::seconds(30);
constexpr auto kRetryPause = std::chrono::milliseconds(200);
constexpr int kTries = 3;

}  // namespace

Client::Client(const Address& coordinator)
    : address_(coordinator), channel_(open_channel(coordinator)), stub_(v1::JobService::NewStub(channel_)) {}

template <typename Request, typename Response>
Response Client::call(grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
                      const Request& request) {
  for (int tries = 1;; ++tries) {
    const bool connected = channel_->WaitForConnected(Clock::now() + kConnectLimit);
    if (connected) {
      Response response;
      const grpc::Status status = (*stub_.*method)(call_within(kAnswerLimit).get(), request, &response);
      if (status.ok()) return response;
      if (status.error_code() == grpc::INVALID_ARGUMENT || status.error_code() == grpc::NOT_FOUND) {
        throw InputError(status.error_message());
      }
      if (!is_unanswered(status)) {
        throw std::runtime_error(
            fmt::format("the coordinator at {} failed: {}", address_.text(), status.error_message()));
      }
    }
    const std::string absence = "no coordinator answers at " + address_.text();
    if (on_absence_) {
      if (tries == 1) on_absence_(absence + "; still trying");
    } else if (!connected || tries == kTries) {
      throw std::runtime_error(absence + "; start sla2-coordinator, or name another with --coordinator");
    }
    std::this_thread::sleep_for(kRetryPause);
  }
}

std::string Client::submit(const v1::Job& job, const std::string& request_id) {
  v1::SubmitJobRequest request;
  *request.mutable_job() = job;
  request.set_request_id(request_id);
  return call(&Stub::SubmitJob, request).id();
}

v1::JobStatus Client::job(const std::string& id) {
  v1::GetJobRequest request;
  request.set_id(id);
  return call(&Stub::GetJob, request).status();
}

v1::ListJobsResponse Client::jobs(int ended) {
  v1::ListJobsRequest request;
  request.set_ended(ended);
  return call(&Stub::ListJobs, request);
}

void Client::cancel(const std::string& id, bool force) {
  v1::CancelJobRequest request;
  request.set_id(id);
  request.set_force(force);
  call(&Stub::CancelJob, request);
}

v1::ListWorkersResponse Client::workers() { return call(&Stub::ListWorkers, v1::ListWorkersRequest()); }

void Client::read_log(v1::ReadLogRequest& request, const std::function<void(const v1::ReadLogResponse&)>& on_page) {
  v1::ReadLogResponse page;
  do {
    page = call(&Stub::ReadLog, request);
    request.set_cursor(page.cursor());
    on_page(page);
  } while (!page.lines().empty());
}

}  // namespace sla2::cli

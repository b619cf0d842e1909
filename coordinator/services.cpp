#include "coordinator/services.h"

#include <grpcpp/grpcpp.h>

#include "coordinator/admission.h"
#include "coordinator/file_service.h"
#include "coordinator/file_stream.h"
#include "coordinator/gate.h"
#include "coordinator/user_service.h"
#include "sla2/v1/service.grpc.pb.h"

namespace sla2::coordinator {
namespace {

using Context = grpc::CallbackServerContext;
using Reactor = grpc::ServerUnaryReactor;

/// A worker has one call at a time, and a user's program seldom more.
constexpr size_t kMostWaiting = 16'384;

class JobService final : public v1::JobService::CallbackService {
 public:
  JobService(Coordinator& coordinator, const Gate& gate)
      : coordinator_(coordinator), reader_(coordinator.reader()), gate_(gate) {}

  Reactor* SubmitJob(Context* context, const v1::SubmitJobRequest* request, v1::SubmitJobResponse* response) override {
    return gate_.answer(context, *request, submissions_, [=, this](const Caller& caller) {
      v1::SubmitJobRequest resolved = *request;
      const std::vector<std::string> doubts = resolve_request(resolved, reader_.policy(), caller.name);
      *response = coordinator_.submit(resolved, Clock::now(), caller);
      response->set_output(resolved.job().output());
      response->mutable_warnings()->Add(doubts.begin(), doubts.end());
      warn(*response, response->id());
    });
  }

  Reactor* GetJob(Context* context, const v1::GetJobRequest* request, v1::GetJobResponse* response) override {
    return gate_.answer(context, *request, lookups_, [=, this](const Caller&) {
      *response->mutable_status() = reader_.job(request->id(), Clock::now(), request->with_attempts());
    });
  }

  Reactor* ListJobs(Context* context, const v1::ListJobsRequest* request, v1::ListJobsResponse* response) override {
    return gate_.answer(context, *request, listings_, [=, this](const Caller&) {
      *response = request->has_page() ? reader_.list_jobs(request->page(), Clock::now())
                                      : reader_.list_jobs(request->ended(), Clock::now());
    });
  }

  Reactor* CancelJob(Context* context, const v1::CancelJobRequest* request, v1::CancelJobResponse*) override {
    return gate_.answer(context, *request, changes_,
                        [=, this](const Caller&) { coordinator_.cancel(*request, Clock::now()); });
  }

  Reactor* PauseJob(Context* context, const v1::PauseJobRequest* request, v1::PauseJobResponse*) override {
    return gate_.answer(context, *request, changes_,
                        [=, this](const Caller&) { coordinator_.pause(request->id(), Clock::now()); });
  }

  Reactor* ResumeJob(Context* context, const v1::ResumeJobRequest* request, v1::ResumeJobResponse*) override {
    return gate_.answer(context, *request, changes_,
                        [=, this](const Caller&) { coordinator_.resume(request->id(), Clock::now()); });
  }

  Reactor* SetPriority(Context* context, const v1::SetPriorityRequest* request, v1::SetPriorityResponse*) override {
    return gate_.answer(context, *request, changes_, [=, this](const Caller& caller) {
      coordinator_.set_priority(request->id(), request->priority(), Clock::now(), caller);
    });
  }

  Reactor* ReadLog(Context* context, const v1::ReadLogRequest* request, v1::ReadLogResponse* response) override {
    return gate_.answer(context, *request, lookups_,
                        [=, this](const Caller&) { *response = reader_.read_log(*request); });
  }

  Reactor* ListWorkers(Context* context, const v1::ListWorkersRequest* request,
                       v1::ListWorkersResponse* response) override {
    return gate_.answer(context, *request, listings_,
                        [=, this](const Caller&) { *response = reader_.list_workers(Clock::now()); });
  }

  Reactor* GetUsage(Context* context, const v1::GetUsageRequest* request, v1::GetUsageResponse* response) override {
    return gate_.answer(context, *request, listings_,
                        [=, this](const Caller&) { *response = reader_.usage(*request, Clock::now()); });
  }

  Reactor* DrainWorker(Context* context, const v1::DrainWorkerRequest* request,
                       v1::DrainWorkerResponse* response) override {
    return gate_.answer(context, *request, changes_, [=, this](const Caller&) {
      coordinator_.drain(*request, Clock::now());
      if (!request->undo()) warn(*response, std::nullopt);
    });
  }

  Reactor* CordonWorker(Context* context, const v1::CordonWorkerRequest* request,
                        v1::CordonWorkerResponse* response) override {
    return gate_.answer(context, *request, changes_, [=, this](const Caller&) {
      coordinator_.cordon(request->name(), Clock::now());
      warn(*response, std::nullopt);
    });
  }

 private:
  template <typename Response>
  void warn(Response& response, const std::optional<std::string>& job_id) const {
    for (const std::string& line : reader_.shortfalls(job_id)) response.add_warnings(line);
  }

  Coordinator& coordinator_;
  const Reader& reader_;
  Gate gate_;
  /// These wait for the jobs' file systems.
  Lane submissions_{4, kMostWaiting};
  Lane changes_{1, kMostWaiting};
  Lane lookups_{2, kMostWaiting};
  /// One thread, so that they leave a processor to the rest however many there are.
  Lane listings_{1, kMostWaiting};
};

class BackupService final : public v1::BackupService::CallbackService {
 public:
  BackupService(const Store& store, const Gate& gate) : store_(store), gate_(gate) {}

  grpc::ServerWriteReactor<v1::BackupResponse>* Backup(Context* context, const v1::BackupRequest* request) override {
    return FileStream<v1::BackupResponse>::start(gate_, context, *request, copies_, reads_, [this](const Caller&) {
      return FileToSend<v1::BackupResponse>{store_.back_up(), "the backup"};
    });
  }

 private:
  const Store& store_;
  Gate gate_;
  Lane reads_{1, kMostWaiting};
  Lane copies_{1, 16};
};

class WorkerService final : public v1::WorkerService::CallbackService {
 public:
  WorkerService(Coordinator& coordinator, const Gate& gate) : coordinator_(coordinator), gate_(gate) {}

  Reactor* Heartbeat(Context* context, const v1::HeartbeatRequest* request, v1::HeartbeatResponse* response) override {
    return gate_.answer(context, *request, heartbeats_,
                        [=, this](const Caller&) { *response = coordinator_.heartbeat(*request, Clock::now()); });
  }

 private:
  Coordinator& coordinator_;
  Gate gate_;
  Lane heartbeats_{1, kMostWaiting};
};

}  // namespace

std::vector<std::unique_ptr<grpc::Service>> make_services(Coordinator& coordinator, const Store& store,
                                                          const std::optional<CoordinatorCredentials>& credentials) {
  const Gate gate(credentials, coordinator.reader());
  std::vector<std::unique_ptr<grpc::Service>> services;
  services.push_back(std::make_unique<JobService>(coordinator, gate));
  services.push_back(std::make_unique<BackupService>(store, gate));
  services.push_back(std::make_unique<WorkerService>(coordinator, gate));
  services.push_back(make_user_service(coordinator, gate));
  services.push_back(make_file_service(coordinator.reader(), gate));
  return services;
}

}  // namespace sla2::coordinator

#include "cli/client.h"

#include <fmt/format.h>

#include <set>
#include <thread>

#include "base/clock.h"
#include "base/error.h"
#include "rpc/channel.h"
#include "rpc/status.h"

namespace sla2::cli {
namespace {

using Stub = v1::JobService::Stub;
using FileStub = v1::FileService::Stub;
using UserStub = v1::UserService::Stub;

/// For calls that carry, link or check many files. A dead connection is noticed sooner.
constexpr auto kFilesLimit = std::chrono::minutes(30);
constexpr auto kBackupLimit = std::chrono::hours(1);
constexpr auto kRetryPause = std::chrono::milliseconds(200);
constexpr int kTries = 3;

}  // namespace

Client::Client(const Remote& coordinator, std::chrono::milliseconds connect_limit)
    : coordinator_(coordinator), connect_limit_(connect_limit), channel_(open_channel(coordinator)) {}

template <typename ServiceStub, typename Request, typename Response>
Response Client::call(grpc::Status (ServiceStub::*method)(grpc::ClientContext*, const Request&, Response*),
                      const Request& request, std::chrono::seconds limit) {
  const std::string address = coordinator_.address.text();
  for (int tries = 1;; ++tries) {
    const bool connected = channel_->WaitForConnected(Clock::now() + connect_limit_);
    if (connected) {
      Response response;
      const grpc::Status status = (ServiceStub(channel_).*method)(call_within(limit).get(), request, &response);
      if (status.ok()) return response;
      if (!is_unanswered(status)) fail(status);
    }
    const std::string absence = "no coordinator answers at " + address;
    if (on_absence_) {
      if (tries == 1) on_absence_(absence + "; still trying");
    } else if (!connected || tries == kTries) {
      throw std::runtime_error(absence + ": " + (connected ? "its answers are lost or late" : diagnose()));
    }
    std::this_thread::sleep_for(kRetryPause);
  }
}

void Client::fail(const grpc::Status& status) const {
  const grpc::StatusCode code = status.error_code();
  if (code == grpc::INVALID_ARGUMENT || code == grpc::NOT_FOUND || is_turned_away(status)) {
    throw InputError(status.error_message());
  }
  if (code == grpc::RESOURCE_EXHAUSTED) throw std::runtime_error(status.error_message());
  const std::string cause = code == grpc::UNIMPLEMENTED ? "it is too old for this command" : status.error_message();
  throw std::runtime_error(fmt::format("the coordinator at {} failed: {}", coordinator_.address.text(), cause));
}

std::string Client::diagnose() {
  const auto context = call_within(std::chrono::seconds(1));
  context->set_wait_for_ready(false);
  v1::GetJobResponse unused;
  const std::string cause = explain_silence(coordinator_, Stub(channel_).GetJob(context.get(), {}, &unused));
  return cause + ". Start sla2-coordinator, or check --coordinator and --credentials";
}

v1::SubmitJobResponse Client::submit(const v1::SubmitJobRequest& request) {
  return request.is_draft() ? call(&Stub::SubmitJob, request, kFilesLimit) : call(&Stub::SubmitJob, request);
}

std::string Client::resolve(const std::string& text) {
  std::string unknown;
  try {
    return job(text).id();
  } catch (const InputError& error) {
    unknown = error.what();
  }
  std::vector<std::string> live;
  std::vector<std::string> latest;
  std::vector<std::string> starting;
  const v1::ListJobsResponse listed = jobs(kMostEnded);
  // Many people's jobs are named "job", so a name means one's own if there is any.
  std::set<std::string> owners;
  for (const v1::JobSummary& one : listed.jobs()) {
    if (one.name() == text) owners.insert(one.owner());
  }
  if (owners.size() > 1) {
    if (const std::string own = caller().user().name(); owners.contains(own)) owners = {own};
  }
  for (const v1::JobSummary& one : listed.jobs()) {
    const bool is_named = one.name() == text && owners.contains(one.owner());
    if (is_named) latest = {one.id()};
    if (is_named && !has_ended(one.state())) live.push_back(one.id());
    if (!text.empty() && one.id().starts_with(text)) starting.push_back(one.id());
  }
  const std::vector<std::string>& found = !live.empty() ? live : !latest.empty() ? latest : starting;
  if (found.size() == 1) return found.front();
  throw InputError(found.empty() ? unknown
                                 : fmt::format("'{}' may be any of the jobs {}", text, fmt::join(found, ", ")));
}

v1::JobStatus Client::job(const std::string& id, bool with_attempts) {
  v1::GetJobRequest request;
  request.set_with_attempts(with_attempts);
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

void Client::pause(const std::string& id) {
  v1::PauseJobRequest request;
  request.set_id(id);
  call(&Stub::PauseJob, request);
}

void Client::resume(const std::string& id) {
  v1::ResumeJobRequest request;
  request.set_id(id);
  call(&Stub::ResumeJob, request);
}

v1::DrainWorkerResponse Client::drain(const std::string& worker, bool undo) {
  v1::DrainWorkerRequest request;
  request.set_name(worker);
  request.set_undo(undo);
  return call(&Stub::DrainWorker, request);
}

v1::CordonWorkerResponse Client::cordon(const std::string& worker) {
  v1::CordonWorkerRequest request;
  request.set_name(worker);
  return call(&Stub::CordonWorker, request);
}

void Client::set_priority(const std::string& id, int priority) {
  v1::SetPriorityRequest request;
  request.set_id(id);
  request.set_priority(priority);
  call(&Stub::SetPriority, request);
}

v1::GetUsageResponse Client::usage(const v1::GetUsageRequest& request) { return call(&Stub::GetUsage, request); }

v1::GetCallerResponse Client::caller() { return call(&UserStub::GetCaller, v1::GetCallerRequest()); }

v1::AddUserResponse Client::add_user(const v1::AddUserRequest& request) { return call(&UserStub::AddUser, request); }

v1::UpdateUserResponse Client::update_user(const v1::UpdateUserRequest& request) {
  return call(&UserStub::UpdateUser, request);
}

v1::RemoveUserResponse Client::remove_user(const std::string& name) {
  v1::RemoveUserRequest request;
  request.set_name(name);
  return call(&UserStub::RemoveUser, request);
}

v1::ListUsersResponse Client::users() { return call(&UserStub::ListUsers, v1::ListUsersRequest()); }

void Client::back_up(const std::function<void(std::string_view)>& on_piece) {
  if (!channel_->WaitForConnected(Clock::now() + connect_limit_)) {
    throw std::runtime_error(fmt::format("no coordinator answers at {}: {}", coordinator_.address.text(), diagnose()));
  }
  const auto context = call_within(kBackupLimit);
  const auto backups = v1::BackupService::NewStub(channel_);
  const auto pieces = backups->Backup(context.get(), {});
  for (v1::BackupResponse response; pieces->Read(&response);) on_piece(response.piece());
  if (const grpc::Status status = pieces->Finish(); !status.ok()) fail(status);
}

v1::GetHomeResponse Client::home() { return call(&FileStub::GetHome, v1::GetHomeRequest()); }

v1::PlaceFilesResponse Client::place_files(const v1::PlaceFilesRequest& request) {
  return call(&FileStub::PlaceFiles, request, kFilesLimit);
}

v1::UploadResponse Client::upload(const v1::UploadRequest& request) {
  return call(&FileStub::Upload, request, kFilesLimit);
}

std::vector<v1::OutputFile> Client::list_files(const std::string& id, const std::string& path) {
  v1::ListFilesRequest request;
  request.set_id(id);
  request.set_path(path);
  std::vector<v1::OutputFile> files;
  do {
    const v1::ListFilesResponse page = call(&FileStub::ListFiles, request);
    files.insert(files.end(), page.files().begin(), page.files().end());
    request.set_page(page.next_page());
  } while (!request.page().empty());
  return files;
}

void Client::fetch(const v1::FetchRequest& request, const std::function<bool(const v1::FetchResponse&)>& on_response) {
  // No deadline, since a large file may take any time.
  grpc::ClientContext context;
  FileStub files(channel_);
  const auto responses = files.Fetch(&context, request);
  for (v1::FetchResponse response; responses->Read(&response);) {
    if (on_response(response)) continue;
    context.TryCancel();
    responses->Finish();
    return;
  }
  const grpc::Status status = responses->Finish();
  if (status.ok()) return;
  if (!is_unanswered(status)) fail(status);
  std::this_thread::sleep_for(kRetryPause);
  // It returns once the coordinator is back.
  job(request.id());
}

v1::ListWorkersResponse Client::workers() { return call(&Stub::ListWorkers, v1::ListWorkersRequest()); }

void Client::read_log(v1::ReadLogRequest& request, const std::function<void(const v1::ReadLogResponse&)>& on_page) {
  v1::ReadLogResponse page;
  do {
    page = call(&Stub::ReadLog, request);
    request.set_cursor(page.cursor());
    request.clear_tail();
    on_page(page);
  } while (!page.lines().empty());
}

}  // namespace sla2::cli

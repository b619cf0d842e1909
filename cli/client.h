#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "rpc/credentials.h"
#include "sla2/v1/files.grpc.pb.h"
#include "sla2/v1/service.grpc.pb.h"
#include "sla2/v1/users.grpc.pb.h"

namespace sla2::cli {

/// The most jobs that a coordinator lists of those that have ended.
inline constexpr int kMostEnded = 1000;

/// The coordinator's services. A call whose answer is lost is made again.
/// What the coordinator refuses is an InputError, and any other failure a std::runtime_error.
class Client {
 public:
  explicit Client(const Remote& coordinator, std::chrono::milliseconds connect_limit = std::chrono::seconds(5));

  /// From now on calls outlast any absence of the coordinator, and tell `on_absence` of each.
  void be_patient(std::function<void(const std::string&)> on_absence) { on_absence_ = std::move(on_absence); }

  v1::SubmitJobResponse submit(const v1::SubmitJobRequest& request);
  /// The id of the job with this id, name or start of an id. Of several with the name, it is the one that has not
  /// ended, or else the latest. Throws InputError if that leaves none or several.
  std::string resolve(const std::string& text);
  v1::JobStatus job(const std::string& id, bool with_attempts = false);
  v1::ListJobsResponse jobs(int ended);
  void cancel(const std::string& id, bool force);
  void pause(const std::string& id);
  void resume(const std::string& id);
  v1::ListWorkersResponse workers();
  v1::DrainWorkerResponse drain(const std::string& worker, bool undo);
  v1::CordonWorkerResponse cordon(const std::string& worker);
  void set_priority(const std::string& id, int priority);
  v1::GetUsageResponse usage(const v1::GetUsageRequest& request);
  v1::GetCallerResponse caller();
  v1::AddUserResponse add_user(const v1::AddUserRequest& request);
  v1::UpdateUserResponse update_user(const v1::UpdateUserRequest& request);
  v1::RemoveUserResponse remove_user(const std::string& name);
  v1::ListUsersResponse users();
  /// Passes on a backup's bytes in pieces. If it throws, they are not all.
  void back_up(const std::function<void(std::string_view)>& on_piece);

  v1::GetHomeResponse home();
  v1::PlaceFilesResponse place_files(const v1::PlaceFilesRequest& request);
  v1::UploadResponse upload(const v1::UploadRequest& request);
  std::vector<v1::OutputFile> list_files(const std::string& id, const std::string& path);
  /// Passes on responses for as long as `on_response` gives true. If the connection is lost it returns early, and the
  /// caller asks again from where it has got to.
  void fetch(const v1::FetchRequest& request, const std::function<bool(const v1::FetchResponse&)>& on_response);

  /// Passes on the pages from the request's cursor to the present end of the log, and moves the cursor there.
  void read_log(v1::ReadLogRequest& request, const std::function<void(const v1::ReadLogResponse&)>& on_page);

 private:
  template <typename ServiceStub, typename Request, typename Response>
  Response call(grpc::Status (ServiceStub::*method)(grpc::ClientContext*, const Request&, Response*),
                const Request& request, std::chrono::seconds limit = std::chrono::seconds(30));

  /// Throws what the coordinator has answered instead of a result.
  [[noreturn]] void fail(const grpc::Status& status) const;
  /// What keeps the channel from connecting.
  std::string diagnose();

  Remote coordinator_;
  std::chrono::milliseconds connect_limit_;
  std::shared_ptr<grpc::Channel> channel_;
  std::function<void(const std::string&)> on_absence_;
};

}  // namespace sla2::cli

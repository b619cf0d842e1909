#include "coordinator/file_service.h"

#include <spdlog/spdlog.h>

#include "base/error.h"
#include "coordinator/file_stream.h"
#include "coordinator/output_files.h"
#include "coordinator/uploads.h"
#include "sla2/v1/files.grpc.pb.h"

namespace sla2::coordinator {
namespace {

using Context = Gate::Context;
using Reactor = grpc::ServerUnaryReactor;

class FileService final : public v1::FileService::CallbackService {
 public:
  FileService(const Reader& reader, const Gate& gate) : reader_(reader), gate_(gate), uploads_(reader.policy()) {}

  Reactor* ListFiles(Context* context, const v1::ListFilesRequest* request, v1::ListFilesResponse* response) override {
    return gate_.answer(context, *request, lookups_, [=, this](const Caller&) {
      *response = output_of(request->id()).list(request->path(), request->page());
    });
  }

  grpc::ServerWriteReactor<v1::FetchResponse>* Fetch(Context* context, const v1::FetchRequest* request) override {
    return FileStream<v1::FetchResponse>::start(gate_, context, *request, lookups_, reads_,
                                                [=, this](const Caller&) { return open(*request); });
  }

  Reactor* GetHome(Context* context, const v1::GetHomeRequest* request, v1::GetHomeResponse* response) override {
    return gate_.answer(context, *request, lookups_,
                        [=, this](const Caller& caller) { *response = uploads_.home(caller.name); });
  }

  Reactor* PlaceFiles(Context* context, const v1::PlaceFilesRequest* request,
                      v1::PlaceFilesResponse* response) override {
    return gate_.answer(context, *request, placings_,
                        [=, this](const Caller& caller) { *response = uploads_.place(caller.name, *request); });
  }

  Reactor* Upload(Context* context, const v1::UploadRequest* request, v1::UploadResponse* response) override {
    return gate_.answer(context, *request, writes_,
                        [=, this](const Caller& caller) { *response = uploads_.add(caller.name, *request); });
  }

 private:
  OutputFiles output_of(const std::string& id) const {
    const v1::JobStatus job = reader_.job(id, Clock::now());
    const Policy& policy = reader_.policy();
    return {job.output(), StorageRoots(policy.storage, job.owner()), policy.most_fetch_bytes};
  }

  FileToSend<v1::FetchResponse> open(const v1::FetchRequest& request) const {
    if (request.offset() < 0 || request.length() < 0) throw InputError("the offset or the length is negative");
    auto [descriptor, file] = output_of(request.id()).open(request.path());
    const int64_t offset = std::min(request.offset(), file.size());
    const int64_t left = file.size() - offset;
    v1::FetchResponse first;
    *first.mutable_file() = file;
    return {std::move(descriptor), file.path(), offset,
            offset + (request.has_length() ? std::min(request.length(), left) : left), first};
  }

  void sweep_hourly(const std::stop_token& stop) {
    std::mutex mutex;
    std::condition_variable_any stopped;
    for (std::unique_lock lock(mutex); !stop.stop_requested();) {
      try {
        uploads_.sweep(Clock::now());
      } catch (const std::exception& error) {
        spdlog::warn("cannot remove abandoned uploads: {}", error.what());
      }
      stopped.wait_for(lock, stop, std::chrono::hours(1), [] { return false; });
    }
  }

  const Reader& reader_;
  Gate gate_;
  Uploads uploads_;
  Lane reads_{2, 16'384};
  Lane lookups_{2, 1024};
  /// A call that waits holds its request, so these two lines are short. One thread, so that a folder is made once.
  Lane placings_{1, 8};
  Lane writes_{4, 12};
  std::jthread sweeper_{[this](const std::stop_token& stop) { sweep_hourly(stop); }};
};

}  // namespace

std::unique_ptr<grpc::Service> make_file_service(const Reader& reader, const Gate& gate) {
  return std::make_unique<FileService>(reader, gate);
}

}  // namespace sla2::coordinator

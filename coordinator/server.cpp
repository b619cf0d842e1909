#include "coordinator/server.h"

#include <absl/synchronization/mutex.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/health_check_service_interface.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>

#include <thread>

#include "base/error.h"
#include "base/wording.h"
#include "rpc/channel.h"
#include "rpc/metrics_endpoint.h"
#include "sla2/v1/service.grpc.pb.h"

namespace sla2::coordinator {
namespace {

constexpr auto kTick = std::chrono::milliseconds(50);

enum class Role { kUser, kWorker };

/// Lets in the calls of one role, and turns their exceptions into statuses.
class Gate {
 public:
  Gate(const std::optional<CoordinatorCredentials>& credentials, Role role) : credentials_(credentials), role_(role) {}

  grpc::Status answer(const grpc::ServerContext* context, const std::function<void()>& call) const {
    if (grpc::Status status = authorize(*context); !status.ok()) return status;
    // The message travels in a header, and gRPC drops headers beyond 8 KiB.
    const auto refuse = [](grpc::StatusCode code, const std::exception& error) {
      return grpc::Status(code, printable_lines(error.what(), 2000));
    };
    try {
      call();
      return grpc::Status::OK;
    } catch (const InputError& error) {
      return refuse(grpc::INVALID_ARGUMENT, error);
    } catch (const NotFound& error) {
      return refuse(grpc::NOT_FOUND, error);
    } catch (const QueueFull& error) {
      return refuse(grpc::RESOURCE_EXHAUSTED, error);
    } catch (const WorkerReplaced& error) {
      return refuse(grpc::ALREADY_EXISTS, error);
    } catch (const std::exception& error) {
      spdlog::error("{}", error.what());
      return refuse(grpc::INTERNAL, error);
    }
  }

 private:
  grpc::Status authorize(const grpc::ServerContext& context) const {
    if (!credentials_) return grpc::Status::OK;
    constexpr std::string_view kScheme = "Bearer ";
    std::string_view token;
    if (const auto header = context.client_metadata().find("authorization");
        header != context.client_metadata().end()) {
      const std::string_view value(header->second.data(), header->second.size());
      if (value.starts_with(kScheme)) token = value.substr(kScheme.size());
    }
    const bool is_user = is_among(token, credentials_->user_tokens);
    const bool is_worker = is_among(token, credentials_->worker_tokens);
    if (role_ == Role::kUser ? is_user : is_worker) return grpc::Status::OK;
    if (is_user) return {grpc::PERMISSION_DENIED, "these are a user's credentials, and a worker needs its own"};
    if (is_worker) return {grpc::PERMISSION_DENIED, "these are a worker's credentials, and a user needs their own"};
    return {grpc::UNAUTHENTICATED, "the coordinator does not accept this token"};
  }

  const std::optional<CoordinatorCredentials>& credentials_;
  Role role_;
};

class JobService final : public v1::JobService::Service {
 public:
  JobService(Coordinator& coordinator, const Gate& gate) : coordinator_(coordinator), gate_(gate) {}

  grpc::Status SubmitJob(grpc::ServerContext* context, const v1::SubmitJobRequest* request,
                         v1::SubmitJobResponse* response) override {
    return gate_.answer(context, [&] { *response = coordinator_.submit(*request, Clock::now()); });
  }

  grpc::Status GetJob(grpc::ServerContext* context, const v1::GetJobRequest* request,
                      v1::GetJobResponse* response) override {
    return gate_.answer(context, [&] { *response->mutable_status() = coordinator_.job(request->id()); });
  }

  grpc::Status ListJobs(grpc::ServerContext* context, const v1::ListJobsRequest* request,
                        v1::ListJobsResponse* response) override {
    return gate_.answer(context, [&] { *response = coordinator_.list_jobs(request->ended()); });
  }

  grpc::Status CancelJob(grpc::ServerContext* context, const v1::CancelJobRequest* request,
                         v1::CancelJobResponse*) override {
    return gate_.answer(context, [&] { coordinator_.cancel(*request, Clock::now()); });
  }

  grpc::Status PauseJob(grpc::ServerContext* context, const v1::PauseJobRequest* request,
                        v1::PauseJobResponse*) override {
    return gate_.answer(context, [&] { coordinator_.pause(request->id(), Clock::now()); });
  }

  grpc::Status ResumeJob(grpc::ServerContext* context, const v1::ResumeJobRequest* request,
                         v1::ResumeJobResponse*) override {
    return gate_.answer(context, [&] { coordinator_.resume(request->id(), Clock::now()); });
  }

  grpc::Status ReadLog(grpc::ServerContext* context, const v1::ReadLogRequest* request,
                       v1::ReadLogResponse* response) override {
    return gate_.answer(context, [&] { *response = coordinator_.read_log(*request); });
  }

  grpc::Status ListWorkers(grpc::ServerContext* context, const v1::ListWorkersRequest*,
                           v1::ListWorkersResponse* response) override {
    return gate_.answer(context, [&] { *response = coordinator_.list_workers(Clock::now()); });
  }

  grpc::Status DrainWorker(grpc::ServerContext* context, const v1::DrainWorkerRequest* request,
                           v1::DrainWorkerResponse*) override {
    return gate_.answer(context, [&] { coordinator_.drain(*request, Clock::now()); });
  }

 private:
  Coordinator& coordinator_;
  Gate gate_;
};

class WorkerService final : public v1::WorkerService::Service {
 public:
  WorkerService(Coordinator& coordinator, const Gate& gate) : coordinator_(coordinator), gate_(gate) {}

  grpc::Status Heartbeat(grpc::ServerContext* context, const v1::HeartbeatRequest* request,
                         v1::HeartbeatResponse* response) override {
    return gate_.answer(context, [&] { *response = coordinator_.heartbeat(*request, Clock::now()); });
  }

 private:
  Coordinator& coordinator_;
  Gate gate_;
};

std::shared_ptr<grpc::ServerCredentials> transport(const std::optional<CoordinatorCredentials>& credentials) {
  if (!credentials) return grpc::InsecureServerCredentials();
  grpc::SslServerCredentialsOptions options;
  options.pem_key_cert_pairs.push_back({credentials->key, credentials->certificate});
  return grpc::SslServerCredentials(options);
}

/// Each worker has a connection, and the usual soft limit is 1,024.
void allow_many_connections() {
  rlimit files{};
  if (getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
}

}  // namespace

struct Server::Parts {
  explicit Parts(const ServerOptions& given)
      : options(given), store(given.state), coordinator(store, given.policy, Clock::now()) {}

  void keep_time(const std::stop_token& stop) {
    for (bool was_sound = true; !stop.stop_requested();) {
      bool is_sound = true;
      try {
        const auto pass = coordinator.tick(Clock::now());
        if (pass && options.on_pass) options.on_pass(*pass);
      } catch (const std::exception& error) {
        // With a full disk nothing new can start, but what runs goes on.
        spdlog::error("{}", error.what());
        is_sound = false;
      }
      if (std::exchange(was_sound, is_sound) != is_sound) server->GetHealthCheckService()->SetServingStatus(is_sound);
      std::this_thread::sleep_for(is_sound ? kTick : 20 * kTick);
    }
  }

  ServerOptions options;
  Store store;
  Coordinator coordinator;
  JobService jobs{coordinator, {options.credentials, Role::kUser}};
  WorkerService workers{coordinator, {options.credentials, Role::kWorker}};
  std::optional<MetricsEndpoint> metrics;
  std::unique_ptr<grpc::Server> server;
  std::jthread clock;
};

void check_exposure(const ServerOptions& options) {
  if (options.listen.is_loopback()) return;
  if (!options.credentials && !options.insecure) {
    throw InputError(fmt::format(
        "{} is not a loopback address, so it needs TLS and tokens: make them with `sla2 credentials`, and give "
        "--credentials. With --insecure instead, whoever reaches the port can run jobs as the workers' user",
        options.listen.text()));
  }
  if (options.policy.storage.empty()) {
    throw InputError(fmt::format("{} is not a loopback address, so --storage must name the folders that jobs may use",
                                 options.listen.text()));
  }
}

Server::Server(const ServerOptions& options) {
  check_exposure(options);
  allow_many_connections();
  parts_ = std::make_unique<Parts>(options);
  Coordinator& coordinator = parts_->coordinator;
  if (options.metrics) {
    parts_->metrics.emplace(
        *options.metrics, coordinator.metrics().registry(),
        [&coordinator](prometheus::Registry& registry) { coordinator.describe(registry, Clock::now()); });
  }

  // Debian's gRPC comes with this debugging aid switched on, and it slows every lock in a cluster of many workers.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  grpc::EnableDefaultHealthCheckService(true);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();
  grpc::ServerBuilder builder;
  builder.AddListeningPort(options.listen.text(), transport(options.credentials), &parts_->options.listen.port);
  // By default a second coordinator could bind the same port, and take half of the calls.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, kKeepaliveMs / 2);
  builder.SetMaxReceiveMessageSize(kMostMessageBytes);
  builder.RegisterService(&parts_->jobs);
  builder.RegisterService(&parts_->workers);
  parts_->server = builder.BuildAndStart();
  if (!parts_->server) {
    throw InputError(
        fmt::format("cannot listen on {}: the port is in use, or the host is not this machine", options.listen.text()));
  }
  for (const char* service : {v1::JobService::service_full_name(), v1::WorkerService::service_full_name()}) {
    parts_->server->GetHealthCheckService()->SetServingStatus(service, true);
  }
  parts_->clock = std::jthread([&parts = *parts_](const std::stop_token& stop) { parts.keep_time(stop); });
}

Server::~Server() {
  parts_->clock = {};
  parts_->server->Shutdown(Clock::now() + std::chrono::milliseconds(200));
}

Address Server::address() const { return parts_->options.listen; }

std::optional<Address> Server::metrics_address() const {
  if (!parts_->metrics) return std::nullopt;
  return parts_->metrics->address();
}

}  // namespace sla2::coordinator

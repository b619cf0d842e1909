#include "coordinator/server.h"

#include <grpcpp/grpcpp.h>
#include <spdlog/spdlog.h>

#include <thread>

#include "common/error.h"
#include "coordinator/shared/channel.h"
#include "coordinator/shared/metrics_endpoint.h"
#include "coordinator/shared/wording.h"
#include "sla2/v1/service.grpc.pb.h"

namespace sla2::coordinator {
namespace {

constexpr auto kTick = std::chrono::milliseconds(50);

grpc::Status answer(const std::function<void()>& call) {
  // The message travels in a header, and gRPC drops headers beyond 8 KiB.
  const auto refuse = [](grpc::StatusCode code, const std::exception& error) {
    return grpc::Status(code, printable_lines(error.what(), 2000));
  };
  try {
    call();
    return grpc::Status::OK;
  } catch (const InputError& error) {
    return refuse(grpc::INVALID_ARGUMENT, error);
  } catch (const UnknownJob& error) {
    return refuse(grpc::NOT_FOUND, error);
  } catch (const WorkerReplaced& error) {
    return refuse(grpc::ALREADY_EXISTS, error);
  } catch (const std::exception& error) {
    spdlog::error("{}", error.what());
    return refuse(grpc::INTERNAL, error);
  }
}

class JobService final : public v1::JobService::Service {
 public:
  explicit JobService(Coordinator& coordinator) : coordinator_(coordinator) {}

  grpc::Status SubmitJob(grpc::ServerContext*, const v1::SubmitJobRequest* request,
                         v1::SubmitJobResponse* response) override {
    return answer([&] { response->set_id(coordinator_.submit(*request, Clock::now())); });
  }

  grpc::Status GetJob(grpc::ServerContext*, const v1::GetJobRequest* request, v1::GetJobResponse* response) override {
    return answer([&] { *response->mutable_status() = coordinator_.job(request->id()); });
  }

  grpc::Status ListJobs(grpc::ServerContext*, const v1::ListJobsRequest* request,
                        v1::ListJobsResponse* response) override {
    return answer([&] { *response = coordinator_.list_jobs(request->ended()); });
  }

  grpc::Status CancelJob(grpc::ServerContext*, const v1::CancelJobRequest* request, v1::CancelJobResponse*) override {
    return answer([&] { coordinator_.cancel(*request, Clock::now()); });
  }

  grpc::Status ReadLog(grpc::ServerContext*, const v1::ReadLogRequest* request,
                       v1::ReadLogResponse* response) override {
    return answer([&] { *response = coordinator_.read_log(*request); });
  }

  grpc::Status ListWorkers(grpc::ServerContext*, const v1::ListWorkersRequest*,
                           v1::ListWorkersResponse* response) override {
    return answer([&] { *response = coordinator_.list_workers(); });
  }

 private:
  Coordinator& coordinator_;
};

class WorkerService final : public v1::WorkerService::Service {
 public:
  explicit WorkerService(Coordinator& coordinator) : coordinator_(coordinator) {}

  grpc::Status Heartbeat(grpc::ServerContext*, const v1::HeartbeatRequest* request,
                         v1::HeartbeatResponse* response) override {
    return answer([&] { *response = coordinator_.heartbeat(*request, Clock::now()); });
  }

 private:
  Coordinator& coordinator_;
};

void keep_time(const std::stop_token& stop, Coordinator& coordinator) {
  while (!stop.stop_requested()) {
    try {
      coordinator.tick(Clock::now());
      std::this_thread::sleep_for(kTick);
    } catch (const std::exception& error) {
      // With a full disk nothing new can start, but what runs goes on.
      spdlog::error("{}", error.what());
      std::this_thread::sleep_for(std::chrono::seconds(1));
    }
  }
}

}  // namespace

struct Server::Parts {
  explicit Parts(const ServerOptions& options)
      : address(options.listen), store(options.state), coordinator(store, options.policy, Clock::now()) {}

  Address address;
  Store store;
  Coordinator coordinator;
  JobService jobs{coordinator};
  WorkerService workers{coordinator};
  std::optional<MetricsEndpoint> metrics;
  std::unique_ptr<grpc::Server> server;
  std::jthread clock;
};

void check_exposure(const ServerOptions& options) {
  if (options.listen.is_loopback() || options.insecure) return;
  throw InputError(fmt::format(
      "{} is not a loopback address, and the coordinator has no encryption or authentication: whoever reaches it can "
      "read and write files as the workers' user. On a network that you trust, add --insecure",
      options.listen.text()));
}

Server::Server(const ServerOptions& options) {
  check_exposure(options);
  parts_ = std::make_unique<Parts>(options);
  Coordinator& coordinator = parts_->coordinator;
  if (options.metrics) {
    parts_->metrics.emplace(*options.metrics, coordinator.metrics().registry(),
                            [&coordinator](prometheus::Registry& registry) { coordinator.describe(registry); });
  }

  grpc::ServerBuilder builder;
  builder.AddListeningPort(options.listen.text(), grpc::InsecureServerCredentials(), &parts_->address.port);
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
  parts_->clock = std::jthread(keep_time, std::ref(coordinator));
}

Server::~Server() { parts_->server->Shutdown(Clock::now() + std::chrono::milliseconds(200)); }

Address Server::address() const { return parts_->address; }

std::optional<Address> Server::metrics_address() const {
  if (!parts_->metrics) return std::nullopt;
  return parts_->metrics->address();
}

}  // namespace sla2::coordinator

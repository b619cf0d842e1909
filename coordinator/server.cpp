#include "coordinator/server.h"

#include <absl/synchronization/mutex.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/health_check_service_interface.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>

#include <thread>

#include "base/error.h"
#include "coordinator/services.h"
#include "coordinator/web/site.h"
#include "rpc/channel.h"
#include "rpc/metrics_endpoint.h"
#include "sla2/v1/files.grpc.pb.h"
#include "sla2/v1/service.grpc.pb.h"
#include "sla2/v1/users.grpc.pb.h"

namespace sla2::coordinator {
namespace {

constexpr auto kTick = std::chrono::milliseconds(50);
/// For reflection. Calls beyond them are refused.
constexpr int kMostStreamThreads = 16;

std::shared_ptr<grpc::ServerCredentials> transport(const std::optional<CoordinatorCredentials>& credentials) {
  if (!credentials) return grpc::InsecureServerCredentials();
  grpc::SslServerCredentialsOptions options;
  options.pem_key_cert_pairs.push_back({credentials->key, credentials->certificate});
  return grpc::SslServerCredentials(options);
}

std::optional<web::Tls> web_transport(const ServerOptions& options) {
  if (!options.credentials || (options.plain_web_on_loopback && options.web->is_loopback())) return std::nullopt;
  return web::Tls{options.credentials->certificate, options.credentials->key};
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
      : options(given), store(given.state, {}, given.restore), coordinator(store, given.policy, Clock::now()) {
    if (given.restore) coordinator.take_as_restored(Clock::now());
  }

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
  std::vector<std::unique_ptr<grpc::Service>> services = make_services(coordinator, store, options.credentials);
  std::optional<MetricsEndpoint> metrics;
  std::unique_ptr<grpc::Server> server;
  std::optional<web::Site> site;
  std::jthread clock;
};

void check_exposure(const ServerOptions& options) {
  const Address& exposed = options.listen.is_loopback() && options.web ? *options.web : options.listen;
  if (exposed.is_loopback()) return;
  if (!options.credentials && !options.insecure) {
    throw InputError(fmt::format(
        "{} is not a loopback address, so it needs TLS and tokens: make them with `sla2 credentials`, and give "
        "--credentials. With --insecure instead, whoever reaches the port can {}",
        exposed.text(), options.listen.is_loopback() ? "read and cancel every job" : "run jobs as the workers' user"));
  }
  // The page takes no jobs, and so no paths.
  if (!options.listen.is_loopback() && options.policy.storage.empty()) {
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
        [&coordinator](prometheus::Registry& registry) { coordinator.reader().describe(registry, Clock::now()); });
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
  builder.SetResourceQuota(grpc::ResourceQuota().SetMaxThreads(kMostStreamThreads));
  for (const auto& service : parts_->services) builder.RegisterService(service.get());
  parts_->server = builder.BuildAndStart();
  if (!parts_->server) {
    throw InputError(
        fmt::format("cannot listen on {}: the port is in use, or the host is not this machine", options.listen.text()));
  }
  for (const char* service : {v1::JobService::service_full_name(), v1::BackupService::service_full_name(),
                              v1::WorkerService::service_full_name(), v1::UserService::service_full_name(),
                              v1::FileService::service_full_name()}) {
    parts_->server->GetHealthCheckService()->SetServingStatus(service, true);
  }
  if (options.web) {
    grpc::ChannelArguments arguments;
    arguments.SetMaxReceiveMessageSize(kMostMessageBytes);
    parts_->site.emplace(*options.web, web_transport(options), options.credentials.has_value(),
                         parts_->server->InProcessChannel(arguments));
  }
  parts_->clock = std::jthread([&parts = *parts_](const std::stop_token& stop) { parts.keep_time(stop); });
}

Server::~Server() {
  parts_->site.reset();
  parts_->clock = {};
  parts_->server->Shutdown(Clock::now() + std::chrono::milliseconds(200));
}

Address Server::address() const { return parts_->options.listen; }

std::optional<Address> Server::metrics_address() const {
  if (!parts_->metrics) return std::nullopt;
  return parts_->metrics->address();
}

std::optional<std::string> Server::web_url() const {
  if (!parts_->site) return std::nullopt;
  return parts_->site->url();
}

}  // namespace sla2::coordinator

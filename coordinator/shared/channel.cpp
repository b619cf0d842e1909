#include "coordinator/shared/channel.h"

#include <grpcpp/grpcpp.h>

namespace sla2 {

std::shared_ptr<grpc::Channel> open_channel(const Address& coordinator) {
  grpc::ChannelArguments arguments;
  // A proxy that is set for downloads must not carry the cluster's own traffic.
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 1000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMs);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveMs);
  arguments.SetMaxReceiveMessageSize(kMostMessageBytes);
  // The scheme keeps a host named "unix" from being read as one.
  return grpc::CreateCustomChannel("dns:///" + coordinator.text(), grpc::InsecureChannelCredentials(), arguments);
}

std::unique_ptr<grpc::ClientContext> call_within(std::chrono::seconds limit) {
  auto context = std::make_unique<grpc::ClientContext>();
  context->set_deadline(std::chrono::system_clock::now() + limit);
  context->set_wait_for_ready(true);
  return context;
}

bool is_unanswered(const grpc::Status& status) {
  const grpc::StatusCode code = status.error_code();
  return code == grpc::UNAVAILABLE || code == grpc::DEADLINE_EXCEEDED || code == grpc::CANCELLED;
}

}  // namespace sla2

#include "rpc/channel.h"

#include <fmt/core.h>
#include <grpcpp/grpcpp.h>

namespace sla2 {

std::shared_ptr<grpc::Channel> open_channel(const Remote& coordinator) {
  grpc::ChannelArguments arguments;
  // A proxy that is set for downloads must not carry the cluster's own traffic.
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 1000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMs);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveMs);
  arguments.SetMaxReceiveMessageSize(kMostMessageBytes);
  auto credentials = grpc::InsecureChannelCredentials();
  if (coordinator.credentials) {
    credentials = grpc::CompositeChannelCredentials(grpc::SslCredentials({coordinator.credentials->authority}),
                                                    grpc::AccessTokenCredentials(coordinator.credentials->token));
  }
  // The scheme keeps a host named "unix" from being read as one.
  return grpc::CreateCustomChannel("dns:///" + coordinator.address.text(), credentials, arguments);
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

bool is_turned_away(const grpc::Status& status) {
  return status.error_code() == grpc::UNAUTHENTICATED || status.error_code() == grpc::PERMISSION_DENIED;
}

std::string explain_silence(const Remote& coordinator, const grpc::Status& status) {
  // gRPC tells these causes apart in words alone. Any that is not known here is passed on as it is.
  std::string message = status.error_message();
  const auto says = [&](const char* words) { return message.find(words) != std::string::npos; };
  if (says("Connection refused")) return "nothing listens there";
  if (says("is not in peer certificate")) {
    return fmt::format("its certificate was not made with --host {}", coordinator.address.host);
  }
  if (says("Ssl handshake failed")) return "TLS failed: it has no credentials, or not the ones that go with these";
  if (!coordinator.credentials && (says("Socket closed") || says("reset by peer") || says("Broken pipe"))) {
    return "it hung up, as one with TLS does on a caller without --credentials";
  }
  return message;
}

}  // namespace sla2

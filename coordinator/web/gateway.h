#pragma once

#include <grpcpp/channel.h>

#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "coordinator/lane.h"
#include "coordinator/web/http_server.h"

namespace sla2::coordinator::web {

/// A refusal in the form that the page reads.
Response refusal(unsigned status, std::string_view message);

/// Turns JSON into calls of the coordinator's own gRPC methods, with the caller's token. Whether a call is allowed is
/// thus decided where it is for every other client.
class Gateway {
 public:
  explicit Gateway(std::shared_ptr<grpc::Channel> channel);

  /// `method` is such as sla2.v1.JobService/ListJobs. One that streams is answered with its first message.
  void forward(const std::string& method, Request request, const Reply& reply);

 private:
  std::shared_ptr<grpc::Channel> channel_;
  /// By method, so that storage which hangs, or a full disk, leaves the queue in view.
  std::map<std::string, Lane> lanes_;
};

}  // namespace sla2::coordinator::web

#pragma once

#include <grpcpp/impl/service_type.h>

#include <memory>
#include <optional>
#include <vector>

#include "coordinator/coordinator.h"
#include "rpc/credentials.h"

namespace sla2::coordinator {

/// The gRPC services. Each kind of call has its own few threads, so that a flood of one kind neither holds up another
/// nor adds threads. A call whose caller has given up while it waited is dropped. The arguments must outlive them.
std::vector<std::unique_ptr<grpc::Service>> make_services(Coordinator& coordinator, const Store& store,
                                                          const std::optional<CoordinatorCredentials>& credentials);

}  // namespace sla2::coordinator

#pragma once

#include <grpcpp/impl/service_type.h>

#include <memory>

#include "coordinator/coordinator.h"
#include "coordinator/gate.h"

namespace sla2::coordinator {

/// The service of users.proto. The coordinator must outlive it.
std::unique_ptr<grpc::Service> make_user_service(Coordinator& coordinator, const Gate& gate);

}  // namespace sla2::coordinator

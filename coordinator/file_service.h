#pragma once

#include <grpcpp/impl/service_type.h>

#include <memory>

#include "coordinator/gate.h"

namespace sla2::coordinator {

/// The service of files.proto. The reader must outlive it.
std::unique_ptr<grpc::Service> make_file_service(const Reader& reader, const Gate& gate);

}  // namespace sla2::coordinator

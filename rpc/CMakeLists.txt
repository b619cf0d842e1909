sla2_library(sla2_rpc PCH service
  SOURCES address.cpp channel.cpp credentials.cpp metrics_endpoint.cpp program.cpp status.cpp transfer.cpp
  PUBLIC sla2_api sla2_base prometheus-cpp::pull spdlog::spdlog Threads::Threads
  PRIVATE OpenSSL::Crypto)
target_compile_definitions(sla2_rpc PRIVATE SLA2_RELEASE="${PROJECT_VERSION}")

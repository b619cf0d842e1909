# The coordinator's rules and store need the messages but not gRPC.
sla2_proto_library(sla2_status SCHEMAS access status LINK sla2_proto)
sla2_proto_library(sla2_api GRPC SCHEMAS files service users LINK sla2_status PkgConfig::grpc)

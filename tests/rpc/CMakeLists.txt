sla2_test(rpc_test PCH service
  SOURCES address_test.cpp
  PRIVATE sla2_rpc)

sla2_test(base_test PCH plain
  SOURCES storage_roots_test.cpp text_test.cpp
  PRIVATE sla2_base_sanitized)

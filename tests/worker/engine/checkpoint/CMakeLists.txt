sla2_test(checkpoint_test PCH engine SOURCES checkpoints_test.cpp faulty_disk.cpp PRIVATE sla2_checkpoint)
# It replaces functions of the C library, and so must not see their declarations.
set_source_files_properties(faulty_disk.cpp PROPERTIES SKIP_PRECOMPILE_HEADERS ON)

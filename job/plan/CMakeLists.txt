sla2_library(sla2_job_plan PCH plain
  SOURCES disk.cpp estimate.cpp fitting.cpp memory_model.cpp plan.cpp stage_table.cpp twin_levels.cpp
  PUBLIC sla2_job_spec
  PRIVATE sla2_job_clips)
# For the sizes of the blocks, which are headers without LibTorch.
target_include_directories(sla2_job_plan PRIVATE $<TARGET_PROPERTY:sla2_cpu_kernels,INTERFACE_INCLUDE_DIRECTORIES>)

sla2_library(sla2_job_spec PCH plain
  SOURCES derived_defaults.cpp faults.cpp job_file.cpp job_model.cpp job_reader.cpp job_rules.cpp job_tuning.cpp
          setting_values.cpp settings.cpp shape.cpp variant_reader.cpp variants.cpp yaml_tree.cpp
          job_draft.cpp path_keys.cpp
  PUBLIC sla2_model_index sla2_proto
  PRIVATE yaml-cpp)

sla2_library(sla2_base PCH plain
  SOURCES digest.cpp files.cpp hub_cache.cpp output_lock.cpp storage.cpp text.cpp
  PRIVATE fmt::fmt ICU::uc PkgConfig::uchardet PkgConfig::xxhash)

sla2_library(sla2_common PCH plain
  SOURCES caption_files.cpp caption_table.cpp clip_list.cpp csv.cpp table_paths.cpp
          estimate.cpp faults.cpp input_files.cpp job_file.cpp job_reader.cpp job_rules.cpp memory_model.cpp
          artifacts.cpp job_model.cpp output_folder.cpp output_paths.cpp shared_tasks.cpp stage_table.cpp plan.cpp preflight.cpp setting_values.cpp settings.cpp shape.cpp
          variant_reader.cpp yaml_tree.cpp
  PUBLIC sla2_base sla2_model_formats sla2_proto
  PRIVATE fmt::fmt nlohmann_json::nlohmann_json spdlog::spdlog yaml-cpp)

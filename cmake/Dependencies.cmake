# System libraries. scripts/install.sh installs the packages that hold them.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(ICU REQUIRED COMPONENTS uc i18n)
find_package(nlohmann_json REQUIRED)
find_package(prometheus-cpp REQUIRED)
find_package(Protobuf REQUIRED)
find_package(spdlog REQUIRED)
find_package(SQLite3 REQUIRED)
find_package(yaml-cpp REQUIRED)
find_program(SLA2_GRPC_PLUGIN grpc_cpp_plugin REQUIRED)
pkg_check_modules(grpc REQUIRED IMPORTED_TARGET grpc++)
pkg_check_modules(libav REQUIRED IMPORTED_TARGET libavcodec libavformat libavutil libswscale)
pkg_check_modules(sentencepiece REQUIRED IMPORTED_TARGET sentencepiece)
pkg_check_modules(xxhash REQUIRED IMPORTED_TARGET libxxhash)

# SentencePiece exports its own, older protobuf, and a process crashes when the two bind to each other's symbols.
# So a program that links it gets the system's protobuf statically, and exports none of that.
# This needs the GNU linker: mold 1.10 exports the symbols regardless.
# The shared protobuf comes last on every link line, where only the other programs still need it.
string(APPEND CMAKE_CXX_STANDARD_LIBRARIES " -Wl,--as-needed ${Protobuf_LIBRARY}")
find_package(ZLIB REQUIRED)
find_library(SLA2_STATIC_PROTOBUF libprotobuf.a REQUIRED)
target_link_libraries(PkgConfig::sentencepiece INTERFACE
  "$<LINK_LIBRARY:WHOLE_ARCHIVE,${SLA2_STATIC_PROTOBUF}>" ZLIB::ZLIB)
target_link_options(PkgConfig::sentencepiece INTERFACE
  LINKER:--as-needed "LINKER:--version-script=${CMAKE_CURRENT_LIST_DIR}/hide_protobuf.map")

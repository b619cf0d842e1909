# System libraries, each with the Debian packages that hold it. All that are missing are reported at once.
set(missing_packages "")

# The other arguments are find_package's.
macro(sla2_find_package packages name)
  find_package(${name} QUIET ${ARGN})
  if(NOT ${name}_FOUND)
    list(APPEND missing_packages ${packages})
  endif()
endmacro()

# Defines PkgConfig::<name> from the pkg-config modules that follow.
macro(sla2_find_module packages name)
  if(PkgConfig_FOUND)
    pkg_check_modules(${name} QUIET IMPORTED_TARGET ${ARGN})
  endif()
  if(NOT ${name}_FOUND)
    list(APPEND missing_packages ${packages})
  endif()
endmacro()

# `kind` is program, library, path or file. Further arguments say where to look.
macro(sla2_find_file packages kind variable name)
  cmake_language(CALL find_${kind} ${variable} ${name} ${ARGN})
  if(NOT ${variable})
    list(APPEND missing_packages ${packages})
  endif()
endmacro()

find_package(Threads REQUIRED)
sla2_find_package(pkg-config PkgConfig)
sla2_find_package(libcli11-dev CLI11)
sla2_find_package(libfmt-dev fmt)
sla2_find_package(libicu-dev ICU COMPONENTS uc i18n)
sla2_find_package(nlohmann-json3-dev nlohmann_json)
sla2_find_package(libssl-dev OpenSSL 3 COMPONENTS Crypto)
sla2_find_package("prometheus-cpp-dev;libcurl4-openssl-dev" prometheus-cpp)
sla2_find_package(libprotobuf-dev Protobuf)
sla2_find_package(libspdlog-dev spdlog)
sla2_find_package(libsqlite3-dev SQLite3)
sla2_find_package(libyaml-cpp-dev yaml-cpp)
sla2_find_package(zlib1g-dev ZLIB)
sla2_find_module(libgrpc++-dev grpc grpc++)
sla2_find_module("libavcodec-dev;libavformat-dev;libavutil-dev;libswscale-dev" libav
  libavcodec libavformat libavutil libswscale)
sla2_find_module(libmicrohttpd-dev microhttpd libmicrohttpd)
sla2_find_module(libavfilter-dev avfilter libavfilter)
sla2_find_module(libavif-dev avif libavif)
sla2_find_module(libzip-dev libzip libzip)
sla2_find_module(libopenmpi-dev mpi ompi-c)
sla2_find_module(libsentencepiece-dev sentencepiece sentencepiece)
sla2_find_module(libuchardet-dev uchardet uchardet)
sla2_find_module(libxxhash-dev xxhash libxxhash)
sla2_find_file(libgloo-dev path SLA2_GLOO_HEADERS gloo/config.h)
sla2_find_file(libgrpc++-dev library SLA2_GRPC_REFLECTION grpc++_reflection)
sla2_find_file(libjs-chart.js file SLA2_CHART_JS chart.min.js PATHS /usr/share/javascript/chart.js)
sla2_find_file(libprotobuf-dev library SLA2_STATIC_PROTOBUF libprotobuf.a)
sla2_find_file(protobuf-compiler program Protobuf_PROTOC_EXECUTABLE protoc)
sla2_find_file(protobuf-compiler-grpc program SLA2_GRPC_PLUGIN grpc_cpp_plugin)

if(missing_packages)
  list(REMOVE_DUPLICATES missing_packages)
  list(JOIN missing_packages " " missing_packages)
  # CMake wraps a message's lines unless they are indented.
  message(FATAL_ERROR "System libraries are missing. On Debian, install them with:\n"
    "  sudo apt-get install ${missing_packages}\n"
    "The operator alone needs none of them; see docs/install.md.")
endif()

# SentencePiece exports its own, older protobuf, and a process crashes when the two bind to each other's symbols.
# So a program that links it gets the system's protobuf statically, and exports none of that.
# This needs the GNU linker: mold 1.10 exports the symbols regardless.
# The shared protobuf comes last on every link line, where only the other programs still need it.
string(APPEND CMAKE_CXX_STANDARD_LIBRARIES " -Wl,--as-needed ${Protobuf_LIBRARY}")
target_link_libraries(PkgConfig::sentencepiece INTERFACE
  "$<LINK_LIBRARY:WHOLE_ARCHIVE,${SLA2_STATIC_PROTOBUF}>" ZLIB::ZLIB)
target_link_options(PkgConfig::sentencepiece INTERFACE
  LINKER:--as-needed "LINKER:--version-script=${CMAKE_CURRENT_LIST_DIR}/hide_protobuf.map")

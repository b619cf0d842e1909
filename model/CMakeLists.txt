add_subdirectory(spec)
add_subdirectory(files)
add_subdirectory(attention)
add_subdirectory(wan)

cmake_minimum_required(VERSION 3.13)
project(exported_refine C)

add_library(exported_refine src/controller.c src/corrected.c)
target_include_directories(exported_refine PUBLIC include)
target_compile_features(exported_refine PRIVATE c_std_11)
target_link_libraries(exported_refine PUBLIC m)
# The sizes of the code and of the stack are those of -O2. The fallbacks must see NaN, whatever the
# flags of a project round this one.
target_compile_options(exported_refine PRIVATE
  $<$<NOT:$<CONFIG:Debug>>:-O2>
  -fno-fast-math -fno-math-errno -fno-trapping-math -ffp-contract=fast -Wall -Wextra)

# Another project that adds this folder only gets the library.
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable(exported_example example/main.c ${BOARD_SOURCES})
  add_executable(exported_check check/check.c ${BOARD_SOURCES})
  foreach(program exported_example exported_check)
    target_link_libraries(${program} PRIVATE exported_refine)
    target_link_options(${program} PRIVATE ${BOARD_LINK_OPTIONS})
  endforeach()

  enable_testing()
  add_test(NAME replay COMMAND exported_check)
endif()

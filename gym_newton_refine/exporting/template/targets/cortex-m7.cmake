# A Cortex-M7 with a double-precision FPU, and no operating system. ctest runs the check on QEMU's
# MPS2 AN500 board. For a real board, replace the three BOARD and EMULATOR lines.
set(CMAKE_SYSTEM_NAME Generic)
set(CMAKE_SYSTEM_PROCESSOR arm)
set(CMAKE_C_COMPILER arm-none-eabi-gcc)
set(CMAKE_C_FLAGS_INIT "-mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard")
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)

set(BOARD_SOURCES "${CMAKE_CURRENT_LIST_DIR}/an500.c")
set(BOARD_LINK_OPTIONS
  -nostartfiles --specs=rdimon.specs -Wl,--gc-sections "-T${CMAKE_CURRENT_LIST_DIR}/an500.ld")
set(CMAKE_CROSSCOMPILING_EMULATOR
  qemu-system-arm -machine mps2-an500 -display none -serial none -monitor none -semihosting -kernel)

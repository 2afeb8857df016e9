# 64-bit Arm Linux, as on a Raspberry Pi or a Jetson. ctest runs the check under qemu-user.
set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR aarch64)
set(CMAKE_C_COMPILER aarch64-linux-gnu-gcc)
set(CMAKE_CROSSCOMPILING_EMULATOR qemu-aarch64)
set(BOARD_LINK_OPTIONS -static)

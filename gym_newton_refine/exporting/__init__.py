"""Write a controller as a CMake project of plain C."""

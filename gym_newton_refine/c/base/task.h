/* What Python wrote for one task: sizes, sparsity patterns and the model_* functions. */
#pragma once

#include "table.h"
#include "trigonometry.h"

#ifndef MODEL_HEADER /* an export has two in one folder */
#define MODEL_HEADER "model.h"
#endif
#include MODEL_HEADER /* from codegen.py */

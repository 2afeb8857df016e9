/* engines/port.py as an extension module. It is the same for every model. */
#define Py_LIMITED_API 0x030a0000
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

static PyObject *fill(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
  PyArrayObject *target = (PyArrayObject *)arguments[0], *source = (PyArrayObject *)arguments[1];
  if (!PyArray_CheckExact(arguments[1]) || !PyArray_ISCARRAY_RO(source)) Py_RETURN_FALSE;
  if (PyArray_NDIM(source) != PyArray_NDIM(target)) Py_RETURN_FALSE;
  npy_intp size = 1;
  for (int axis = 0; axis < PyArray_NDIM(target); axis++) {
    if (PyArray_DIM(source, axis) != PyArray_DIM(target, axis)) Py_RETURN_FALSE;
    size *= PyArray_DIM(target, axis);
  }
  double *to = PyArray_DATA(target);
  if (PyArray_TYPE(source) == NPY_FLOAT)
    for (npy_intp i = 0; i < size; i++) to[i] = ((float *)PyArray_DATA(source))[i];
  else if (PyArray_TYPE(source) == NPY_DOUBLE)
    for (npy_intp i = 0; i < size; i++) to[i] = ((double *)PyArray_DATA(source))[i];
  else
    Py_RETURN_FALSE;
  Py_RETURN_TRUE;
}

static PyObject *call(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
  int (*function)(void *) = PyLong_AsVoidPtr(arguments[0]);
  void *argument = PyLong_AsVoidPtr(arguments[1]);
  PyThreadState *thread = PyEval_SaveThread();
  const int result = function(argument);
  PyEval_RestoreThread(thread);
  return PyLong_FromLong(result);
}

/* A new array of this dtype, with a slot's doubles. */
static PyObject *converted(PyObject *view, PyArray_Descr *dtype) {
  PyArrayObject *source = (PyArrayObject *)view;
  Py_INCREF((PyObject *)dtype); /* NumPy takes this reference over */
  if (dtype->type_num != NPY_FLOAT || !PyArray_ISNBO(dtype->byteorder))
    return PyArray_CastToType(source, dtype, 0);
  PyObject *array = PyArray_NewFromDescr(&PyArray_Type, dtype, PyArray_NDIM(source),
                                         PyArray_DIMS(source), NULL, NULL, 0, NULL);
  const npy_intp size = array ? PyArray_SIZE(source) : 0;
  for (npy_intp i = 0; i < size; i++)
    ((float *)PyArray_DATA((PyArrayObject *)array))[i] = ((double *)PyArray_DATA(source))[i];
  return array;
}

static const char *const NAMES[] = {"proposed",  "applied",        "status",     "iterations",
                                    "step_size", "predicted_gain", "model_error"};
enum { FIELDS = sizeof NAMES / sizeof *NAMES };
static PyObject *keys[FIELDS];

static PyObject *outcome(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
  PyObject *views = arguments[0], *action = PyTuple_GetItem(views, 1);
  PyArray_Descr *dtype = (PyArray_Descr *)arguments[1];
  const double *numbers = PyArray_DATA((PyArrayObject *)PyTuple_GetItem(views, 2));
  PyObject *values[FIELDS] = {
      converted(PyTuple_GetItem(views, 0), dtype),
      converted(action, dtype),
      Py_XNewRef(PyTuple_GetItem(arguments[2], (Py_ssize_t)numbers[0])),
      PyLong_FromLong((long)numbers[1]),
      PyFloat_FromDouble(numbers[2]),
      PyFloat_FromDouble(numbers[3]),
      PyFloat_FromDouble(numbers[4]),
  };
  PyObject *report = PyDict_New();
  for (int i = 0; i < FIELDS; i++) {
    if (report && (!values[i] || PyDict_SetItem(report, keys[i], values[i]))) Py_CLEAR(report);
    Py_XDECREF(values[i]);
  }
  return Py_BuildValue("NNi", converted(action, dtype), report, (int)numbers[0]);
}

static PyMethodDef functions[] = {
    {"fill", (PyCFunction)fill, METH_FASTCALL},
    {"call", (PyCFunction)call, METH_FASTCALL},
    {"outcome", (PyCFunction)outcome, METH_FASTCALL},
    {NULL},
};

PyMODINIT_FUNC PyInit_port(void) {
  static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "port", NULL, -1, functions};
  import_array();
  for (int i = 0; i < FIELDS; i++)
    if (!(keys[i] = PyUnicode_InternFromString(NAMES[i]))) return NULL;
  return PyModule_Create(&definition);
}
